"""Random models of Hugging Face, saved to the folder `base`, and data for them."""

import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[END]", "user", "assistant", "system", "a"]
WORDS += ["cat", "dog", "fish", "pie", "tea", "rice"]
SMALL = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
TEXT = SMALL | {"vocab_size": len(WORDS), "max_position_embeddings": 32, "initializer_range": 0.2}
TEXT |= {"pad_token_id": 0, "bos_token_id": 2, "eos_token_id": 3}
TUNE = (
    "train topology=complete topology.nodes=2 byzantine=0 attack=none rule=plain eval_every=0 hydra.run.dir=run "
    "partition=iid batch_size=4 optimizer=adamw optimizer.lr=0.02 model=pretrained model.name=base model.lora=2"
)


def library():
    pytest.importorskip("peft")
    return pytest.importorskip("transformers")


def ids(text):
    return [WORDS.index(word) for word in text.split()]


def tokenizer(single="[CLS] $A [SEP]", pair="[CLS] $A [SEP] $B:1 [SEP]:1", **options):
    transformers = library()
    from tokenizers import Tokenizer, models, pre_tokenizers, processors

    plain = Tokenizer(models.WordLevel({word: i for i, word in enumerate(WORDS)}, "[UNK]"))
    plain.pre_tokenizer = pre_tokenizers.Whitespace()
    plain.add_special_tokens(WORDS[:5])
    if single:
        plain.post_processor = processors.TemplateProcessing(single, pair, [("[CLS]", 2), ("[SEP]", 3)])
    special = {"pad_token": "[PAD]", "unk_token": "[UNK]", "eos_token": "[SEP]"}
    transformers.PreTrainedTokenizerFast(tokenizer_object=plain, **special | options).save_pretrained("base")


def model(name, saving=None, **settings):
    """`name` is its class in transformers."""
    kind = getattr(library(), name)
    made = kind(kind.config_class(**settings))
    made.save_pretrained("base", **saving or {})
    return made.eval()


def vision(name, **settings):
    model(name, **settings)
    library().ViTImageProcessor(size={"height": 32, "width": 32}).save_pretrained("base")


def timm(name, side=32, config=None, **arguments):
    timm = pytest.importorskip("timm")
    made = timm.create_model(name, **arguments)
    made.pretrained_cfg = {key: value for key, value in made.pretrained_cfg.items() if not key.startswith("test_")}
    made.pretrained_cfg["input_size"] = (3, side, side)
    timm.models._hub.save_for_hf(made, "base", config, arguments or None, safe_serialization=True)


def notes(classes=("x", "y", "z"), **columns):
    draw = random.Random(0)
    texts = [" ".join(draw.choices(WORDS[9:], k=draw.randint(2, 8))) for _ in range(6 * len(classes))]
    pd.DataFrame({"note": texts, "topic": list(classes) * 6} | columns).to_csv("notes.csv", index=False)
    return texts


def photos():
    draw = np.random.default_rng(0)
    for name, colour in {"blue": [60, 60, 180], "red": [180, 60, 60]}.items():
        Path("photos", name).mkdir(parents=True)
        for i in range(5):
            pixels = draw.normal(colour, 40, (9, 9, 3)).clip(0, 255).astype(np.uint8)
            Image.fromarray(pixels).save(f"photos/{name}/{i}.png")
    return sorted(map(str, Path("photos").glob("*/*")))


def chances(pipeline, inputs, names, **options):
    answers = pipeline(inputs, top_k=len(names), **options)
    return torch.tensor([[{a["label"]: a["score"] for a in each}[name] for name in names] for each in answers])


@torch.no_grad()
def logits(run, inputs, node=None):
    batch, model = run.encoder.encode(inputs), run.model(node)
    return (model(**batch) if isinstance(batch, dict) else model(batch)).logits
