"""Probabilities, `predict` on the command line, ONNX, and an export's README."""

import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from clinics import FOUR, TABLE, visits
from folders import table
from PIL import Image

import torchgossip as tg
from torchgossip.data.tabular import _delimited, _encoder

TRAIN = f"train {TABLE} {FOUR} partition=iid model=linear batch_size=128 eval_every=0 hydra.run.dir=run"
WITHOUT_US = """
import sys, onnxruntime, pandas as pd
session, rows = onnxruntime.InferenceSession("out/model.onnx"), pd.read_csv("fresh.csv")
feed = {
    port.name: rows[port.name].to_numpy(float) if "double" in port.type else rows[port.name].map(str).to_numpy(object)
    for port in session.get_inputs()
}
label, probabilities = session.run(["label", "probabilities"], feed)
pd.DataFrame(probabilities).assign(label=label).to_csv("theirs.csv", index=False)
assert "torch" not in sys.modules
"""


def run_the_readme(folder, monkeypatch):
    blocks = re.findall(r"^```python\n(.*?)^```", Path(folder, "README.md").read_text(), re.MULTILINE | re.DOTALL)
    with monkeypatch.context() as patch:
        patch.chdir(folder)
        for block in blocks:
            exec(block, {})
    return len(blocks)


def in_onnxruntime(feed, folder="out"):
    return onnxruntime.InferenceSession(f"{folder}/model.onnx").run(None, feed)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["auto", "logit_adjusted", "cross_entropy loss.weight=[8,1]"])
def test_a_program_without_torch_gives_the_runs_honest_risks(cli, monkeypatch, loss):
    visits(6000).to_csv("all.csv", index=False)
    (fresh := visits(20_000, seed=1)).to_csv("fresh.csv", index=False)
    cli(f"{TRAIN} data.path=all.csv loss={loss} rounds=400 optimizer.lr=0.3")
    cli("export run out --onnx")
    subprocess.run([sys.executable, "-c", WITHOUT_US], check=True)
    run, theirs = tg.load_run("run"), pd.read_csv("theirs.csv")
    ours, prevalence = run.probabilities("fresh.csv"), (fresh.ill == "=yes").mean()
    assert list(ours) == ["=yes", "no"] and np.abs(ours.to_numpy() - theirs[["0", "1"]].to_numpy()).max() < 1e-4
    assert 0.04 < prevalence < 0.1 and abs(ours["=yes"].mean() - prevalence) < 0.01
    assert (theirs.label == run.predict("fresh.csv")).mean() > 0.9999
    assert tg.load_run("out").probabilities(fresh[5:9]).sub(ours[5:9]).abs().max().max() < 1e-6
    assert run_the_readme("out", monkeypatch) == 2
    assert str(Path(tg.__file__).parent).encode() not in Path("out/model.onnx").read_bytes()


def test_the_frequencies_are_the_sites_or_the_callers(cli):
    offsets = {"low": -1.2, "mid": 0.0, "high": 1.2}
    pool = visits(60_000, seed=9)
    ill, well = pool[pool.ill == "=yes"], pool[pool.ill == "no"]
    for k, (name, share) in enumerate(zip(offsets, (0.02, 0.07, 0.2), strict=True)):
        count = int(3000 * share)
        pd.concat([ill[700 * k :][:count], well[3000 * k :][: 3000 - count]]).to_csv(f"{name}.csv", index=False)
    files = "data.path=[low.csv,mid.csv,high.csv] byzantine=0 attack=none rule=plain"
    said = cli(
        f"train {TABLE} {files} model=linear loss=logit_adjusted batch_size=128 rounds=400 hydra.run.dir=run"
    ).out
    assert "complete: 3 nodes" in said and "by_group" in said and "high 0." in said
    run = tg.load_run("run")
    fresh = {
        share: pd.concat([ill[-int(4000 * share) :], well[-int(4000 * (1 - share)) :]]) for share in (0.02, 0.2, 0.4)
    }
    means = [[run.probabilities(fresh[share], node)["=yes"].mean() for node in range(3)] for share in (0.02, 0.2)]
    assert min(means[0]) == pytest.approx(0.02, abs=0.005) and max(means[1]) == pytest.approx(0.2, abs=0.02)
    assert run.probabilities(fresh[0.4], frequencies={"no": 6, "=yes": 4})["=yes"].mean() == pytest.approx(
        0.4, abs=0.03
    )
    with pytest.raises(ValueError, match="a share or a count for each of the classes =yes, no"):
        run.probabilities(fresh[0.4], frequencies={"no": 1})


@pytest.mark.parametrize("form", ["csv", "csv.gz", "parquet"])
def test_predict_writes_a_row_for_each_input_in_pieces(cli, monkeypatch, form):
    visits(500).to_csv("all.csv", index=False)
    cli(f"{TRAIN} data.path=all.csv rounds=5 loss=logit_adjusted")
    fresh = visits(1500, seed=1).drop(columns="ill")
    fresh.loc[700], fresh.loc[[3, 1400], "ward"] = fresh.loc[699], "Z"
    fresh.to_parquet("in.parquet") if form == "parquet" else fresh.to_csv(f"in.{form}", index=False)
    with warnings.catch_warnings(action="ignore"):
        wanted, answers = tg.load_run("run").probabilities(fresh), tg.load_run("run").predict(fresh)
    monkeypatch.setattr(_delimited, "_TOP_BYTES", 2**12)
    monkeypatch.setattr(_encoder, "_PIECE_CELLS", 1000)
    with warnings.catch_warnings(action="ignore"):
        assert len([*tg.load_run("run").encoder.batches(f"in.{form}")]) >= 7
    assert cli(f"predict run in.{form} out.csv").err.count("holds 'Z'") == 1
    found = pd.read_csv("out.csv")
    assert list(found) == ["answer", "probability_=yes", "probability_no"] and "'=yes" in set(found.answer)
    assert list(found.answer.str.lstrip("'")) == list(answers)
    assert np.abs(found.iloc[:, 1:].to_numpy() - wanted.to_numpy()).max() < 1e-6


def test_predict_loses_nothing_and_names_a_bad_row(cli, monkeypatch):
    visits(500).to_csv("all.csv", index=False)
    cli(f"{TRAIN} data.path=all.csv rounds=2")
    cli("export run out")
    assert "is the input" in cli("predict out all.csv all.csv --force", fails=True).err
    assert "500 answers of the export" in cli("predict out all.csv a.csv").out
    assert "--force" in cli("predict out all.csv a.csv", fails=True).err
    assert "Only loss=logit_adjusted" in cli("predict out all.csv b.csv --frequencies 1,9", fails=True).err
    monkeypatch.setattr(_delimited, "_TOP_BYTES", 2**12)
    monkeypatch.setattr(_encoder, "_PIECE_CELLS", 600)
    Path("bad.csv").write_text(Path("all.csv").read_text() + "old,1,A,True,s1,no\n")
    assert "row 502 has 'old'" in cli("predict out bad.csv a.csv --force", fails=True).err
    assert len(table("a.csv")) == 500 and not [*Path().glob(".*partial")]
    Path("late.csv").write_bytes(Path("all.csv").read_bytes() + b"60,1000000,\xe9,True,s1,no\n")
    assert "cp1252" in cli("predict out late.csv c.csv").err and len(table("c.csv")) == 501
    weights = bytearray(Path("out/model.safetensors").read_bytes())
    weights[-2] ^= 1
    Path("out/model.safetensors").write_bytes(weights)
    assert "model.safetensors is damaged" in cli("predict out all.csv d.csv", fails=True).err


@pytest.mark.slow
def test_onnx_has_units_dates_marks_and_labels_inside(cli, monkeypatch):
    draw = np.random.default_rng(0)
    days = draw.integers(19_000, 20_000, 300)
    frame = pd.DataFrame(
        {"seen": days.astype("M8[D]"), "x": draw.normal(size=300).round(2), "code": draw.integers(3, size=300)}
    )
    frame = frame.assign(cost=5e4 + 100 * frame.x, a=(frame.x > 0) * 1, b=(days > 19_500) * 1)
    frame.loc[:20, "x"], frame.loc[10:30, "code"] = -999, None
    frame.to_csv("all.csv", index=False)
    feed = {"seen": days.astype(float), "x": frame.x.to_numpy(), "code": frame.code.map(str).to_numpy(object)}
    line = (
        f"train data=table data.path=all.csv {FOUR} partition=iid rounds=20 data.missing=[-999] data.categorical=code"
    )
    cli(f"{line} data.target=cost data.drop=[a,b] hydra.run.dir=costs")
    cli(f"{line} data.target=[a,b] data.drop=cost loss=binary_cross_entropy loss.pos_weight=3 hydra.run.dir=labels")
    for name in ("costs", "labels"):
        cli(f"export {name} {name}-out --onnx")
        cli(f"predict {name}-out all.csv {name}.csv")
        assert run_the_readme(f"{name}-out", monkeypatch) == 2
    costs, labels = tg.load_run("costs"), tg.load_run("labels")
    assert np.allclose(in_onnxruntime(feed, "costs-out")[0], costs.predict("all.csv"), rtol=0, atol=1e-2)
    assert np.allclose(pd.read_csv("costs.csv").answer, costs.predict("all.csv"), rtol=1e-9)
    assert np.allclose(in_onnxruntime(feed, "labels-out")[1], labels.probabilities("all.csv"), atol=1e-5)
    assert list(pd.read_csv("labels.csv")) == ["answer_a", "answer_b", "probability_a", "probability_b"]
    with pytest.raises(ValueError, match="no probabilities"):
        costs.probabilities("all.csv")
    frame.rename(columns={"x": "value"}).to_csv("all.csv", index=False)
    cli(f"{line} data.target=cost hydra.run.dir=clash")
    assert "column 'value' has the name of an output" in cli("export clash no --onnx", fails=True).err
    assert not Path("no").exists()


@pytest.mark.slow
def test_onnx_scales_arrays_and_images(cli, monkeypatch):
    pixels = np.random.default_rng(0).integers(256, size=(40, 8, 8, 3), dtype=np.uint8)
    for k, image in enumerate(pixels):
        Path(f"images/{'ab'[k % 2]}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(f"images/{'ab'[k % 2]}/{k:02}.png")
    cli(f"train data=image_folder data.root=images data.size=8 {FOUR} model=cnn rounds=3 hydra.run.dir=run")
    cli("export run out --onnx")
    label, probabilities = in_onnxruntime({"input": pixels.transpose(0, 3, 1, 2).astype(np.float32)})
    assert np.allclose(probabilities, tg.load_run("run").probabilities(list(pixels)), atol=1e-5) and set(label) <= {
        *"ab"
    }
    cli("predict out images answers.csv")
    assert [row["file"] for row in table("answers.csv")] == [*map(str, tg.data.image_files("images"))]
    assert run_the_readme("out", monkeypatch) == 2


@pytest.mark.slow
def test_a_model_of_ones_own_is_imported_only_on_request(cli, monkeypatch):
    Path("mine.py").write_text(
        "from torch import nn\nclass Net(nn.Linear):\n"
        "    def __init__(self, outputs): super().__init__(64, outputs)\n"
        "    def forward(self, x): return super().forward(x.flatten(1))\n"
    )
    cli(f"train {FOUR} model._target_=mine.Net rounds=3 hydra.run.dir=run")
    assert "--own-model" in cli("export run out --onnx", fails=True).err
    cli("export run out --onnx --own-model")
    x = np.random.default_rng(0).uniform(0, 16, (5, 1, 8, 8))
    assert np.allclose(
        in_onnxruntime({"input": x})[1],
        tg.load_run("run").probabilities(x, model=sys.modules["mine"].Net(10)),
        atol=1e-5,
    )
    assert run_the_readme("out", monkeypatch) == 2

    class Branching(sys.modules["mine"].Net):
        def forward(self, x):
            return super().forward(x) * (2 if x.sum().item() > 0 else 1)

    with pytest.raises(ValueError, match="cannot write this model as ONNX"):
        tg.load_run("run").export("no", onnx=True, model=Branching(10))

    class TwoFaced(sys.modules["mine"].Net):
        def forward(self, x):
            return super().forward(x) * (1.01 if torch.compiler.is_exporting() else 1)

    with pytest.raises(ValueError, match="answers otherwise"):
        tg.load_run("run").export("no", onnx=True, model=TwoFaced(10))


def test_a_readme_holds_no_row_and_users_text_stays_text(cli, monkeypatch):
    frame = visits(300).rename(columns={"ward": "w```\"'<b>"})
    frame.to_csv("secret-name.csv", index=False)
    cli(f"{TRAIN} data.path=secret-name.csv rounds=2")
    cli("export run out")
    readme, about = Path("out/README.md").read_text(), Path("out/torchgossip.json").read_text()
    words = "`'=yes'`, `'no'`", "`'age'`, `'marker (mg/l)'`: each a number", "balanced accuracy", "SGD", "not private"
    assert all(word in readme for word in words)
    assert readme.count("```") == 2 and run_the_readme("out", monkeypatch) == 1
    assert not any(str(value) in readme + about for value in (*frame["marker (mg/l)"], "secret-name"))
