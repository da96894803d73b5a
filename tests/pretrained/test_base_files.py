"""Which files make up a base."""

import hashlib
import json
import shutil
from pathlib import Path

import pytest
import tiny_models as tiny
from tiny_models import TEXT

import torchgossip as tg
from torchgossip.files import edition
from torchgossip.pretrained import PretrainedEncoder, _files

pytestmark = pytest.mark.slow

TEMPLATE = "{% for m in messages %}{{ m.content }} [END] {% endfor %}"


@pytest.fixture
def shards(here):
    """They are named as no pattern would guess."""
    tiny.model("GPT2LMHeadModel", {"max_shard_size": "8KB"}, **TEXT), tiny.tokenizer(None, chat_template=TEMPLATE)
    index = Path("base/model.safetensors.index.json")
    index.write_text(index.read_text().replace('"model-0', '"part-0'))
    return [
        path.rename(f"base/{path.name.replace('model-', 'part-')}") for path in sorted(Path("base").glob("model-*"))
    ]


def digest():
    return tg.models.Pretrained("base").base.digest


def test_the_digest_covers_what_decides_the_outputs_and_nothing_else(shards):
    seen = [digest()]
    for name in ("generation_config.json", "preprocessor_config.json", "vocab.txt", "model-old.safetensors", "a.model"):
        Path("base", name).write_text("{}")
    assert len(shards) > 1 and digest() == seen[0]
    for name in (shards[-1].name, "config.json", "tokenizer.json", "tokenizer_config.json", "chat_template.jinja"):
        with Path("base", name).open("a") as file:
            file.write(" ")
        seen.append(digest())
    assert len(set(seen)) == 6


def test_only_a_run_that_answers_depends_on_the_template(shards):
    tiny.notes(["cat", "dog", "fish"])
    base = tg.models.Pretrained("base")
    tables = tg.data.table("notes.csv", "topic", text="note"), tg.data.table("notes.csv", text="note", answer="topic")
    classifier, answerer = (base.prepare(*table)[0].encoder.state_dict() for table in tables)
    Path("base/chat_template.jinja").unlink()
    assert PretrainedEncoder.from_state_dict(classifier).classes == ["cat", "dog", "fish"]
    with pytest.raises(ValueError, match="has changed since"):
        PretrainedEncoder.from_state_dict(answerer)


def test_the_hub_is_asked_for_the_shards_and_the_template_but_for_no_pickle(shards, monkeypatch):
    import huggingface_hub

    wanted, snapshot = {path.name for path in Path("base").iterdir()}, Path("c" * 40).absolute()
    for name in ("pytorch_model.bin", "consolidated.safetensors", "code.py"):
        Path("base", name).touch()
    snapshot.mkdir()

    def download(name, allow_patterns, **_):
        for path in (path for pattern in allow_patterns for path in Path("base").glob(pattern)):
            shutil.copy(path, snapshot)
        return str(snapshot)

    monkeypatch.setattr(huggingface_hub, "snapshot_download", download)
    monkeypatch.setattr(_files, "_downloaded", _files._downloaded.__wrapped__)
    assert tg.models.Pretrained("own/model").base.digest == digest()
    assert {path.name for path in snapshot.iterdir()} == wanted


def test_a_lost_shard_a_pickle_and_an_adapter_are_refused(shards):
    config = Path("base/config.json")
    shards[0].unlink()
    with pytest.raises(ValueError, match=f"lacks '{shards[0].name}'"):
        digest()
    config.write_text(json.dumps(json.loads(config.read_text()) | {"transformers_weights": "adapter_model.bin"}))
    with pytest.raises(ValueError, match="only safetensors within it are read"):
        digest()
    Path("base/adapter_config.json").write_text("{}")
    with pytest.raises(ValueError, match="holds an adapter"):
        digest()


def test_an_earlier_edition_keeps_its_digest_head_and_padding(here):
    old = tiny.model("BertForSequenceClassification", id2label={0: "z", 1: "y", 2: "x"}, **TEXT)
    tiny.tokenizer(padding_side="left"), tiny.notes()
    Path("base/generation_config.json").write_text("{}")
    parts = [path.name.encode() + hashlib.sha256(path.read_bytes()).digest() for path in sorted(Path("base").iterdir())]
    with edition.using(2):
        base = tg.models.Pretrained("base", lora=2)
    state = base.prepare(*tg.data.table("notes.csv", "topic", text="note"))[0].encoder.state_dict()
    assert base.model(3).classifier.weight.equal(old.classifier.weight)
    assert state["base"]["digest"] == hashlib.sha256(b"".join(parts)).hexdigest()

    stored = PretrainedEncoder.from_state_dict({key: state[key] for key in ("base", "sizes", "white", "lines", "data")})
    assert stored.encode(["cat", "cat dog"])["input_ids"][0].tolist() == tiny.ids("[CLS] cat [SEP] [PAD]")
