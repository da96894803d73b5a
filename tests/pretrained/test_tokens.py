"""Texts and pairs as the model gets them."""

import json
import warnings

import pandas as pd
import pytest
import tiny_models as tiny
from samples import assert_close
from tiny_models import TEXT, TUNE, ids

import torchgossip as tg

pytestmark = pytest.mark.slow

TYPED = {"model_input_names": ["input_ids", "token_type_ids", "attention_mask"]}


def encoder_of(text, **sizes):
    base = tg.models.Pretrained("base", lora=2, **sizes)
    return base.prepare(*tg.data.table("notes.csv", "topic", text=text))[0].encoder


def test_a_pair_has_its_separator_and_types_and_loses_its_longer_text(here):
    tiny.model("BertModel", **TEXT), tiny.tokenizer(**TYPED), tiny.notes(second="tea")
    encoder = encoder_of(["note", "second"], max_length=8)
    batch = encoder.encode([("cat dog", "pie"), ("cat " * 9, "pie tea")])
    wanted = ["[CLS] cat dog [SEP] pie [SEP] [PAD] [PAD]", "[CLS] cat cat cat [SEP] pie tea [SEP]"]
    assert batch["input_ids"].tolist() == [*map(ids, wanted)]
    assert batch["token_type_ids"].tolist() == [[0, 0, 0, 0, 1, 1, 0, 0], [0, 0, 0, 0, 0, 1, 1, 1]]

    triggered = encoder.pretrained.collate_fn.with_word(batch, "fish", slice(1))
    assert triggered["input_ids"][0].tolist() == ids("[CLS] fish cat dog [SEP] pie [SEP] [PAD]")
    assert triggered["token_type_ids"][0].tolist() == [0, 0, 0, 0, 0, 1, 1, 0]


@pytest.mark.parametrize(
    ("name", "tokenizer", "wanted"),
    [("BertModel", TYPED, "[CLS] cat [SEP] dog [SEP]"), ("GPT2Model", {"single": None}, "cat [SEP] dog")],
)
def test_a_pipeline_takes_pairs_as_the_run_did(cli, name, tokenizer, wanted):
    tiny.model(name, **TEXT), tiny.tokenizer(**tokenizer)
    pairs = [(text, "tea rice") for text in tiny.notes(second="tea rice")]
    cli(f"{TUNE} data=table data.path=notes.csv data.text=[note,second] data.target=topic rounds=1")
    run = tg.load_run("run")
    run.export("out")
    assert run.encoder.encode([("cat", "dog")])["input_ids"].tolist() == [ids(wanted)]
    pipeline = tiny.library().pipeline("text-classification", "out")
    found = tiny.chances(pipeline, [{"text": first, "text_pair": second} for first, second in pairs], [*"xyz"])
    assert_close(found, tiny.logits(run, pairs).softmax(1), 1e-4)
    assert run.predict(pairs).tolist() == ["xyz"[best] for best in found.argmax(1)]


def test_a_text_is_cut_where_the_tokenizer_says_to_the_positions_that_the_model_has(here):
    tiny.model("RobertaModel", **TEXT | {"max_position_embeddings": 6}), tiny.notes()
    tiny.tokenizer(truncation_side="left")
    assert encoder_of("note").encode("cat dog fish pie")["input_ids"].tolist() == [ids("[CLS] dog fish pie [SEP]")]


@pytest.mark.parametrize(("text", "share"), [("cat okapi zebra dog", "50%"), ("okapi" + " cat" * 19, None)])
def test_many_unknown_tokens_are_reported(here, text, share):
    tiny.model("BertModel", **TEXT), tiny.tokenizer(), tiny.notes(note=text)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        encoder_of("note")
    said = [str(warning.message).partition(" ")[0] for warning in raised if "unknown to the" in str(warning.message)]
    assert said == ([share] if share else [])


def test_a_token_that_the_model_lacks_is_refused(here):
    tiny.model("BertModel", **TEXT | {"vocab_size": 14}), tiny.tokenizer(), tiny.notes()
    with pytest.raises(ValueError, match=r"token 'rice', which the tokenizer of .* has and its model lacks"):
        encoder_of("note")


def test_the_banner_shows_the_first_text_as_text_and_nothing_stores_it(here):
    tiny.model("GPT2LMHeadModel", **TEXT | {"vocab_size": 400, "max_position_embeddings": 64})
    tiny.library().ByT5Tokenizer().save_pretrained("base")
    pd.DataFrame({"note": ["secret\x1b[2J\n[bold]\u202e"] * 9, "topic": [*"xyz"] * 3}).to_csv("notes.csv", index=False)
    encoder = encoder_of("note")
    assert encoder.summary["First text"] == r"secret\x1b[2J\n[bold]\u202e</s>"
    assert "secret" not in json.dumps(encoder.state_dict()) + encoder.signature()
