"""A pretrained model's export as a run, its README, `init`, privacy and personal models."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tiny_models
from folders import summary
from tiny_models import TEXT, TUNE

import torchgossip as tg

pytestmark = pytest.mark.slow
NOTES = f"{TUNE} data=table data.path=notes.csv data.text=note"


def run_the_readme(folder, monkeypatch):
    (block,) = re.findall(r"^```python\n(.*?)^```", Path(folder, "README.md").read_text(), re.MULTILINE | re.DOTALL)
    with monkeypatch.context() as patch:
        patch.chdir(folder)
        exec(block, {})


@pytest.mark.parametrize(
    ("target", "more"), [("topic", "loss=logit_adjusted"), ("price", "model.lora=null optimizer.lr=1e-4")]
)
def test_an_export_answers_as_its_run_and_starts_the_next(cli, monkeypatch, target, more):
    tiny_models.tokenizer()
    tiny_models.model("BertModel", **TEXT)
    tiny_models.notes(price=np.arange(18) * 100.5)
    cli(f"{NOTES} data.target={target} {more} rounds=5 eval_every=5")
    cli("predict run notes.csv run.csv")
    forms = {"whole": "", "adapter": "--adapter"} if target == "topic" else {"whole": ""}
    for name, flag in forms.items():
        cli(f"export run {name} {flag}")
        run_the_readme(name, monkeypatch)
        line = re.sub(r"model\S+", "", f"{NOTES} data.target={target} {more} optimizer.lr=1e-4 rounds=1 eval_every=1")
        cli(f"{line} init={name} hydra.run.dir=from-{name}")
        assert summary(f"from-{name}")["untrained"]["test_loss_mean"] == pytest.approx(
            summary()["test_loss_mean_model"], rel=1e-4
        )
    assert "not as ONNX" in cli("export run no --onnx", fails=True).err
    for name in reversed(forms):
        if name == "whole":
            shutil.rmtree("base")
        cli(f"predict {name} notes.csv {name}.csv")
        pd.testing.assert_frame_equal(pd.read_csv(f"{name}.csv"), pd.read_csv("run.csv"), rtol=1e-4, atol=1e-5)


def test_a_language_model_answers_privately_and_keeps_its_own(cli, monkeypatch):
    tiny_models.tokenizer(single="")
    tiny_models.model("GPT2LMHeadModel", **TEXT)
    tiny_models.notes(reply=["pie tea"] * 18)
    said = cli(f"{NOTES} data.answer=reply rounds=6 personal=true privacy.epsilon=8").out
    assert said.count(" keeps ") == 2 and "perplexity" in said and summary()["privacy"]["epsilon"] <= 8
    cli("export run out")
    run_the_readme("out", monkeypatch)
    cli("predict out notes.csv out.csv max_new_tokens=3")
    assert list(pd.read_csv("out.csv", keep_default_na=False).answer) == list(
        tg.load_run("run").predict("notes.csv", max_new_tokens=3)
    )


def test_images_with_frozen_statistics_train_privately(cli, monkeypatch):
    tiny_models.library()
    tiny_models.timm("test_resnet")
    files = tiny_models.photos()
    cli(f"{TUNE} data=image_folder data.root=photos rounds=2 privacy.epsilon=3")
    cli("export run out")
    run_the_readme("out", monkeypatch)
    assert np.allclose(tg.load_run("out").probabilities(files), tg.load_run("run").probabilities(files), atol=1e-4)
