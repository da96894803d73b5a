"""A base's head is matched to the classes by name."""

import warnings

import pytest
import tiny_models as tiny
import torch
from samples import assert_close
from tiny_models import TEXT, TUNE

import torchgossip as tg

pytestmark = pytest.mark.slow

NLI = ["ENTAILMENT", "NEUTRAL", "CONTRADICTION"]


def base_knowing(names):
    old = tiny.model("BertForSequenceClassification", id2label=dict(enumerate(names)), **TEXT)
    old.classifier.bias.data = torch.arange(1.0, len(names) + 1)
    old.save_pretrained("base"), tiny.tokenizer()
    return old.classifier


def head_for(target, outputs):
    base = tg.models.Pretrained("base", lora=2)
    train, _ = base.prepare(*tg.data.table("notes.csv", target, text="note"))
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        head = base.model(outputs).classifier
    return head, train.encoder, " ".join(str(warning.message) for warning in raised)


@pytest.mark.parametrize(
    ("known", "classes", "sources", "word"),
    [
        (NLI, ["contradiction", "entailment", "neutral"], [2, 0, 1], None),
        (NLI, ["contradiction", "entailment"], [2, 0], None),
        (["law", "linux"], ["food", "law"], [None, 0], "knows 'law', 'linux'. It starts anew for 'food'"),
        (["law", "linux"], ["food", "law", "linux"], [None, 0, 1], "anew for 'food'"),
        (["LABEL_0", "LABEL_1"], ["food", "law"], [None, None], "anew for 'food', 'law'"),
        (["LABEL_0", "LABEL_1"], [0, 1], [0, 1], None),
        (["1", "0"], [0, 1], [1, 0], None),
        (["bad", "good"], [0, 1], [0, 1], "taken for the base's 'bad', 'good', in that order"),
    ],
)
def test_each_class_gets_the_row_of_its_name_or_a_new_one(here, known, classes, sources, word):
    old = base_knowing(known)
    tiny.notes(classes)
    head, _, said = head_for("topic", len(classes))
    assert word in said if word else not said
    assert head.bias.tolist() == [0 if source is None else source + 1 for source in sources]
    for row, source in zip(head.weight, sources, strict=True):
        assert [i for i in range(len(known)) if row.equal(old.weight[i])] == ([] if source is None else [source])


def test_a_head_that_answers_in_a_quantitys_units_goes_on_doing_so(here):
    old = base_knowing(["price"])
    tiny.notes(price=[100.5 + 7 * i for i in range(18)])
    head, encoder, said = head_for("price", 1)
    features = torch.randn(4, 16)
    assert_close(encoder.decode(head(features)), old(features)[:, 0].detach(), 1e-3)
    assert not said


def test_lists_of_labels_are_learnt_and_exported_by_name(cli):
    old = base_knowing(["pets", "food", "other"])
    texts = tiny.notes(tags=["pets", "food,work", "work", "pets,food", "food", "pets,work"] * 3)
    line = f"{TUNE} data=table data.path=notes.csv data.text=note data.target=tags rounds=1"
    assert "anew for 'work'" in cli(line).err
    run = tg.load_run("run")
    run.export("out")
    names, pipeline = run.encoder.data.labels, tiny.library().pipeline("text-classification", "out")
    assert names == ["food", "pets", "work"]
    assert_close(run.model().classifier.bias[:2].detach(), old.bias[[1, 0]].detach(), 0.03)
    found = tiny.chances(pipeline, texts, names)
    assert_close(found, tiny.logits(run, texts).sigmoid(), 1e-4)
    assert [*run.predict(texts)] == [[name for name, p in zip(names, row, strict=True) if p > 0.5] for row in found]
