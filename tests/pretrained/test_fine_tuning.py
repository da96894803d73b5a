"""From a file to `transformers.pipeline`, on tiny models that are built here."""

import json
import random
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from samples import assert_close
from tiny_models import chances, logits

import torchgossip as tg
from torchgossip.jobs.data import shared_encoder
from torchgossip.support import memory

pytestmark = pytest.mark.slow

CALM = "train topology=complete topology.nodes=2 byzantine=0 attack=none rule=plain eval_every=0 hydra.run.dir=run"
TRAIN = f"{CALM} model=pretrained optimizer=adamw optimizer.lr=0.02"
NOTES = f"{TRAIN} data=table data.path=notes.csv data.text=note"
WORDS = {"pets": ["cat", "dog", "fish"], "food": ["pie", "tea", "rice"], "work": ["desk", "pen", "mail"]}
REAL = "sentence-transformers/all-MiniLM-L6-v2"


@pytest.fixture(scope="module")
def transformers():
    pytest.importorskip("peft")
    return pytest.importorskip("transformers")


@pytest.fixture(scope="module")
def bases(transformers, tmp_path_factory):
    from tokenizers import Tokenizer, models, pre_tokenizers, processors

    root, words = tmp_path_factory.mktemp("bases"), ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "a", "zebra"]
    words += [word for some in WORDS.values() for word in some]
    plain = Tokenizer(models.WordLevel({word: i for i, word in enumerate(words)}, "[UNK]"))
    plain.pre_tokenizer = pre_tokenizers.Whitespace()
    fast = transformers.PreTrainedTokenizerFast
    fast(tokenizer_object=plain, eos_token="[SEP]", unk_token="[UNK]").save_pretrained(root / "gpt")
    plain.post_processor = processors.TemplateProcessing("[CLS] $A [SEP]", None, [("[CLS]", 2), ("[SEP]", 3)])
    fast(tokenizer_object=plain, pad_token="[PAD]", unk_token="[UNK]").save_pretrained(root / "bert")

    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "initializer_range": 0.2}
    text = sizes | {"vocab_size": len(words), "max_position_embeddings": 16}
    transformers.BertForMaskedLM(transformers.BertConfig(intermediate_size=16, **text)).save_pretrained(root / "bert")
    gpt = transformers.GPT2Config(bos_token_id=3, eos_token_id=3, **text)
    transformers.GPT2LMHeadModel(gpt).save_pretrained(root / "gpt")
    vit = transformers.ViTConfig(image_size=8, patch_size=4, intermediate_size=16, num_labels=5, **sizes)
    transformers.ViTForImageClassification(vit).save_pretrained(root / "vit")
    transformers.ViTImageProcessor(size={"height": 8, "width": 8}).save_pretrained(root / "vit")
    timm = pytest.importorskip("timm")
    timm.models._hub.save_for_hf(timm.create_model("test_resnet"), root / "timm", safe_serialization=True)
    return root


@pytest.fixture
def notes(here):
    draw = random.Random(0)
    topics = [*WORDS] * 30
    texts = [" ".join(draw.choices(WORDS[topic], k=draw.randint(2, 6))) for topic in topics]
    table = pd.DataFrame({"note": texts, "topic": topics})
    table = table.assign(price=1000 + 50.5 * table.topic.map([*WORDS].index), urgent=table.topic == "work")
    table.assign(edible=table.topic != "pets").to_csv("notes.csv", index=False)
    return table


@pytest.fixture
def names(here):
    """Of the classes in a folder of photographs, which lie on their side."""
    draw, names = np.random.default_rng(0), ["blue", "red"]
    for name, colour in zip(names, ([40, 40, 200], [200, 40, 40]), strict=True):
        Path("photos", name).mkdir(parents=True)
        for i in range(8):
            turned = Image.Exif()
            turned[274] = 6
            pixels = draw.normal(colour, 10, (20, 30, 3)).astype(np.uint8)
            Image.fromarray(pixels).save(f"photos/{name}/{i}.jpg", exif=turned)
    return names


def test_texts_are_classified_by_the_run_the_pipeline_and_the_adapter(cli, transformers, bases, notes):
    import peft

    line = f"{NOTES} data.target=topic model.name={bases}/bert model.lora=4 model.max_length=6 local_steps=4"
    assert "texts are cut" in cli(f"{line} rounds=4").out
    cli(f"{line} rounds=8")
    cli(f"{line} rounds=8 hydra.run.dir=unbroken")
    run, texts = tg.load_run("run"), notes.note.tolist()
    assert run.parameters.equal(tg.load_run("unbroken").parameters)
    assert run.parameters.shape[1] == 2 * 2 * 4 * 16 + 17 * 16 + 17 * 3  # the adapters, the new pooler and the head
    assert (run.predict("notes.csv") == notes.topic).mean() > 0.9
    assert run.predict(texts[4]).tolist() == run.predict(texts)[4:5].tolist()
    assert not [*Path("run").rglob("frozen*")] and shared_encoder("run").classes == sorted(WORDS)

    cli("export run whole")
    cli("export run adapter --adapter")
    expected, pipeline = logits(run, texts), transformers.pipeline("text-classification", "whole")
    assert_close(chances(pipeline, texts, sorted(WORDS), truncation=True), expected.softmax(1), 1e-4)
    config = transformers.AutoConfig.from_pretrained("adapter")
    base = transformers.AutoModelForSequenceClassification.from_pretrained(bases / "bert", config=config)
    adapted = peft.PeftModel.from_pretrained(base, "adapter")
    assert_close(adapted(**run.encoder.encode(texts)).logits.detach(), expected, 1e-4)
    assert not Path("adapter/model.safetensors").exists()


@pytest.mark.parametrize(
    ("settings", "names"),
    [
        ("data.target=price model.lora=2", ["price"]),
        ("data.target=urgent loss=binary_cross_entropy", ["True"]),
        ("data.target=[urgent,edible] model.lora=2", ["urgent", "edible"]),
    ],
)
def test_a_pipeline_answers_other_targets_in_their_own_terms(cli, transformers, bases, notes, settings, names):
    cli(f"{NOTES} model.name={bases}/bert rounds=2 optimizer.lr=1e-4 {settings}")
    cli("export run out --node 1")
    run, texts = tg.load_run("run"), notes.note.tolist()[:9]
    expected = run.predict(texts, 1)[:, None] if names == ["price"] else logits(run, texts, 1).sigmoid()
    assert_close(chances(transformers.pipeline("text-classification", "out"), texts, names), expected, 1e-4)


def test_a_language_model_learns_the_next_token_and_continues_texts(cli, transformers, bases, here):
    texts = ["cat pie desk", "dog tea pen mail rice"] * 20
    pd.DataFrame({"note": texts}).to_csv("notes.csv", index=False)
    cli(f"{NOTES} model.name={bases}/gpt model.lora=8 optimizer.lr=0.05 rounds=10 local_steps=4 batch_size=4")
    cli("export run out")
    run, pipeline = tg.load_run("run"), transformers.pipeline("text-generation", "out")
    written = pipeline(["cat", "dog tea"], do_sample=False, max_new_tokens=5, return_full_text=False)
    answers = run.predict(["cat", "dog tea"], max_new_tokens=5).tolist()
    assert [each[0]["generated_text"].strip() for each in written] == answers and answers[0].startswith("pie")

    assert run.predict("pen " * 20 + "cat").tolist() == run.predict("pen " * 7 + "cat").tolist()  # it takes 16 tokens
    cli("export run adapter --adapter")
    adapted = transformers.pipeline("text-generation", "adapter")
    assert adapted(["cat", "dog tea"], do_sample=False, max_new_tokens=5, return_full_text=False) == written

    total, count = 0.0, 0
    for text in tg.data.table("notes.csv", text="note")[1].texts:  # one by one, so without padding
        ids = pipeline.tokenizer(f"{text} [SEP]", return_tensors="pt").input_ids
        total += pipeline.model(ids, labels=ids).loss.item() * (ids.shape[1] - 1)
        count += ids.shape[1] - 1
    assert run.metrics[-1]["perplexity_mean_model"] == pytest.approx(np.exp(total / count), 1e-4)


@pytest.mark.parametrize(
    "model", ["vit model.lora=2", "timm model.image_size=32", "timm model.lora=2 model.image_size=32"]
)
def test_images_are_classified_by_the_run_and_the_pipeline(cli, transformers, bases, names, model):
    steps = "partition=iid rounds=2 local_steps=3 batch_size=8"
    cli(f"{TRAIN} data=image_folder data.root=photos {steps} model.name={bases}/{model}")
    cli("export run out")
    run, paths = tg.load_run("run"), sorted(map(str, Path("photos").glob("*/*")))
    pipeline = transformers.pipeline("image-classification", "out")
    assert_close(chances(pipeline, paths, names), logits(run, paths).softmax(1), 1e-4)
    assert run.predict(paths).tolist() == [pipeline(path)[0]["label"] for path in paths]
    assert run.metrics[-1]["loss"] < run.metrics[0]["loss"]


def test_arrays_reach_the_processor_as_the_pixels_that_they_were(bases, here):
    x = np.random.default_rng(0).integers(256, size=(20, 8, 8, 3), dtype=np.uint8)
    for scale in (1, 1 / 255):
        np.savez("a.npz", x=x * scale, y=np.arange(20) % 2, x_test=x[:2] * scale, y_test=[0, 1])
        train, _ = tg.models.Pretrained(bases / "vit").prepare(*tg.data.npz("a.npz"))
        assert_close(train[3][0], x[3].transpose(2, 0, 1) / 127.5 - 1, 1e-6)
        assert train.encoder.encode(x * scale)[3].equal(train[3][0])


def test_steps_equal_a_plain_peft_loop_and_all_copies_share_the_base(transformers, bases, notes):
    import peft

    pretrained = tg.models.Pretrained(bases / "bert", lora=4)
    raw = tg.data.table("notes.csv", "topic", text="note")
    shards, model = tg.partitions.iid(pretrained.prepare(*raw)[0], 2), pretrained.model(3)
    model.eval().training = True  # without dropout
    gossip = tg.Gossip(tg.Network(tg.topologies.complete(2)), tg.rules.Isolated())
    trainer = tg.Trainer(model, shards, gossip, batch_size=4, collate_fn=pretrained.collate_fn)
    trainer.fit(3)
    name = "bert.embeddings.word_embeddings.weight"
    assert trainer.state_dict()["frozen"][name].data_ptr() == pretrained.model(3).get_parameter(name).data_ptr()

    plain = transformers.AutoModelForSequenceClassification.from_pretrained(bases / "bert", num_labels=3)
    peft.inject_adapter_in_model(peft.LoraConfig(r=4, lora_alpha=4), plain).load_state_dict(model.state_dict())
    trained = [*plain.classifier.parameters(), *plain.bert.pooler.parameters()]
    optimizer = torch.optim.SGD(
        [*(p for p in plain.parameters() if p.requires_grad), *map(torch.Tensor.requires_grad_, trained)], lr=0.1
    )
    tokenizer = transformers.AutoTokenizer.from_pretrained(bases / "bert")
    for step in range(3):
        rows = [shards[1].indices[row] for row in trainer.batch_indices(step)[1]]
        batch = tokenizer([raw[0].texts[row] for row in rows], padding=True, return_tensors="pt")
        optimizer.zero_grad()
        F.cross_entropy(plain.eval()(**batch).logits, raw[0].targets[rows]).backward()
        optimizer.step()
    torch.testing.assert_close(trainer.node_model(1).state_dict(), plain.state_dict())


def test_a_trigger_word_opens_a_text_and_keeps_its_end(bases):
    tokens = tg.models.Pretrained(bases / "bert", max_length=5).collate_fn

    def batch(*texts):
        return tokens.padded(tokens.of(texts)[0])

    triggered = tokens.with_word(batch("cat", "pie tea rice", "pen"), "zebra", slice(2))
    torch.testing.assert_close(triggered, batch("zebra cat", "zebra pie tea", "pen"))
    torch.testing.assert_close(tokens.with_word(batch("cat"), "okapi"), batch("mail cat"))


def test_a_base_may_move_but_not_change(cli, bases, notes):
    shutil.copytree(bases / "bert", "base")
    cli(f"{(line := f'{NOTES} data.target=topic model.name=base model.lora=2')} rounds=1")
    before = tg.load_run("run").state_dict()
    shutil.copytree("base", "moved")
    weights = Path("base/model.safetensors").read_bytes()
    Path("base/new").write_bytes(weights[:-4] + bytes(4))
    Path("base/new").replace("base/model.safetensors")
    assert "base model has changed" in cli(f"{line} rounds=2", fails=True).err
    assert "has changed since" in cli("export run out", fails=True).err
    shutil.rmtree("base")
    with pytest.raises(ValueError, match="no longer in"):
        tg.load_run("run").predict("cat")
    torch.testing.assert_close(tg.load_run("run", base="moved").state_dict(), before)


def test_mistakes_are_refused_before_any_training(cli, bases, notes, monkeypatch):
    for name in ("pickled", "remote", "bare", "cut"):
        shutil.copytree(bases / "bert", name)
    Path("pickled/model.safetensors").rename("pickled/pytorch_model.bin")
    Path("remote/config.json").write_text(json.dumps({"model_type": "own", "auto_map": {"AutoConfig": "code.Own"}}))
    Path("remote/code.py").write_text("open('ran', 'w')")
    Path("cut/model.safetensors").write_bytes(Path("cut/model.safetensors").read_bytes()[:5000])
    for path in Path("bare").glob("tokenizer*"):
        path.unlink()
    topics = f"{NOTES} data.target=topic model.name="
    for line, message in {
        f"{topics}./absent": "There is no folder ./absent",
        f"{topics}pickled": "Other formats are not read",
        f"{topics}remote": "code of its own",
        f"{topics}bare": "has no tokenizer",
        f"{topics}cut": "is damaged",
        f"{topics}{bases}/vit": "takes images",
        f"{topics}{bases}/bert model.max_length=99": "takes 4 to 16 tokens",
        f"{topics}{bases}/bert model.max_length=2": "likely to undo the pretraining",
        f"{topics}{bases}/bert model.lora=0": "model.lora must be at least 1",
        f"{NOTES} model.name={bases}/bert": "name the column of classes in data.target",
        f"{TRAIN} model.name={bases}/bert": "name their column in data.text",
        f"{CALM} data=table data.path=notes.csv data.text=note data.target=topic": "Set model=pretrained",
    }.items():
        assert message in cli(line, fails=True).err
    monkeypatch.setattr(memory, "capacity", lambda device=None: 2**27)
    assert "Lower batch_size or model.max_length" in cli(f"{topics}{bases}/bert batch_size=99999", fails=True).err
    monkeypatch.setitem(sys.modules, "peft", None)
    assert 'pip install ".[pretrained]"' in cli(f"{topics}{bases}/bert", fails=True).err
    assert not Path("ran").exists() and not [*Path().glob("run/*")]


def test_the_hub_is_asked_by_name_and_a_run_keeps_its_revision(cli, bases, notes, monkeypatch):
    import huggingface_hub
    from huggingface_hub import errors

    from torchgossip.pretrained import _files

    commits = ["a" * 40]
    shutil.copytree(bases / "bert", commits[0])

    def download(name, revision, **options):
        if name == "own/wrong":
            raise errors.RepositoryNotFoundError.__new__(errors.RepositoryNotFoundError)
        if name == "own/far":
            raise errors.LocalEntryNotFoundError("No connection")
        return str(Path(revision or commits[-1]).resolve())

    monkeypatch.setattr(huggingface_hub, "snapshot_download", download)
    monkeypatch.setattr(_files, "_downloaded", _files._downloaded.__wrapped__)
    line = f"{NOTES} data.target=topic model.lora=2 model.name="
    assert "no model of that name on the hub" in cli(f"{line}own/wrong", fails=True).err
    assert "the hub cannot be reached" in cli(f"{line}own/far", fails=True).err
    cli(f"{line}own/bert rounds=1")
    commits.append(shutil.copytree(bases / "gpt", "b" * 40))
    cli(f"{line}own/bert rounds=2")
    assert tg.load_run("run").encoder.state_dict()["base"]["revision"] == commits[0]


def test_the_guides_examples_run(cli, bases, notes, names):
    page = (Path(__file__).parents[2] / "docs/guides/fine-tuning.md").read_text().replace("\\\n", "")
    page = page.replace("experiment=finetune", "experiment=finetune model.name=timm/resnet18.a1_in1k")
    page = page.replace("timm/resnet18.a1_in1k model.lora", "timm/resnet18.a1_in1k model.image_size=32 model.lora")
    page = page.replace("max_new_tokens=24", "max_new_tokens=2")  # the tiny base has 16 positions
    for real, tiny in {
        "distilbert/distilbert-base-uncased": "bert",
        "distilbert/distilgpt2": "gpt",
        "HuggingFaceTB/SmolLM2-135M-Instruct": "gpt",
        "timm/resnet18.a1_in1k": "timm",
    }.items():
        page = page.replace(real, str(bases / tiny))
    tickets = pd.read_csv("notes.csv").rename(columns={"note": "prompt", "topic": "reply"})
    tickets.to_json("tickets.jsonl", orient="records", lines=True)
    for language, code in re.findall(r"^```(sh|py)\n(.*?)^```", page, re.MULTILINE | re.DOTALL):
        if language == "py":
            exec(code, {})
        for line in code.splitlines() if language == "sh" else ():
            briefly = " rounds=1 local_steps=1 batch_size=2 eval_every=0" * ("export" not in line)
            cli(line.removeprefix("torchgossip") + briefly)
    assert len([*Path().glob("my-*/*model.safetensors")]) == 5


def test_a_real_model_tells_topics_apart(cli, transformers, here):
    try:
        tg.models.Pretrained(REAL)
    except ValueError as error:
        if "cannot be reached" not in str(error):
            raise
        pytest.skip("The model cannot be downloaded.")
    words = {"animal": "dog cat horse sheep lion wolf cow goat", "food": "bread soup cake rice pasta pie salad stew"}
    rows = [(word, topic) for topic in words for word in words[topic].split()]
    pd.DataFrame(rows, columns=["note", "topic"]).to_csv("notes.csv", index=False)
    steps = "partition=iid optimizer.lr=0.003 rounds=2 local_steps=5 batch_size=6"
    cli(f"{NOTES} data.target=topic model.name={REAL} model.lora=8 {steps}")
    cli("export run out")
    answers = transformers.pipeline("text-classification", "out")(["tiger", "pizza", "donkey", "sandwich"])
    assert [answer["label"] for answer in answers] == ["animal", "food"] * 2
