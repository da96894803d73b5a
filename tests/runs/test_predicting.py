"""Every run predicts from raw inputs, and exports its model."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from adapted import Adapted
from PIL import Image
from safetensors.torch import load_file
from sklearn.datasets import load_digits

import torchgossip as tg
from torchgossip.jobs.data import shared_encoder

TRAIN = "train topology=complete topology.nodes=2 partition=iid byzantine=0 attack=none rule=plain hydra.run.dir=run"
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(500, 20, (300, 3))
SIDE = X[:, 0] > 500


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "more"),
    [
        (np.where(SIDE, "ill", "well"), ""),
        (np.where(SIDE, "ill", "well"), "loss=binary_cross_entropy"),
        (np.where(SIDE, 7, 3), ""),
        (np.where(SIDE, 7, 3), "loss=binary_cross_entropy"),
        (np.where(SIDE, 7, 3), "data.task=classification +loss.ignore_index=0"),
        (np.where(SIDE, 1.0, -1.0), "loss=cross_entropy"),
        (X[:, :2] > 500, "loss=binary_cross_entropy"),
        ((X[:, 0] - 500) / 20, ""),
    ],
)
def test_arrays_are_answered_in_the_files_own_terms(cli, y, more):
    np.savez("a.npz", x=X, y=y)
    cli(f"{TRAIN} data=npz data.path=a.npz model=linear optimizer.lr=0.4 optimizer.momentum=0 rounds=30 {more}")
    Path("a.npz").unlink()
    run = tg.load_run("run")
    predicted = run.predict(X)
    assert predicted.shape == y.shape and run.predict(X[5]).shape == y[5:6].shape
    assert np.mean(np.isclose(predicted, y, atol=0.05) if y.dtype.kind == "f" else predicted == y) > 0.93
    with pytest.raises(ValueError, match=r"a sample was \[3\] in training"):
        run.predict(X[:, :2])


def test_a_built_in_dataset_predicts_from_pixels_and_exports(cli):
    cli(f"{TRAIN} model=cnn rounds=3")
    run, images = tg.load_run("run"), load_digits().images[:50]
    cli("export run out --node 1")
    model, encoder = tg.models.cnn((1, 8, 8), 10), json.loads(Path("out/encoder.json").read_text())
    model.load_state_dict(load_file("out/model.safetensors"))
    mean, std = (np.array(encoder["standardise"][key]) for key in ("mean", "std"))
    by_hand = model(torch.tensor((images[:, None] - mean) / std).float()).argmax(1)
    assert run.predict(images, node=1).tolist() == by_hand.tolist() and len(set(by_hand.tolist())) > 1
    assert model[0].weight.equal(run.state_dict(1)["0.weight"])

    assert len({path.stat().st_mode for path in Path("out").iterdir()}) == 1
    assert "not an empty folder" in cli("export run out", fails=True).err
    assert "has an adapter" in cli("export run other --adapter", fails=True).err
    assert "no node 2" in cli("export run other --node 2", fails=True).err
    assert sorted(path.name for path in Path().iterdir()) == ["out", "run"]


def test_a_model_of_ones_own_is_given_and_a_released_run_says_what_it_lacks(cli):
    shutil.copytree(Path(__file__).parents[1] / "stored_runs/format_1/frozen", "run")
    images = load_digits().images[:50]
    with pytest.raises(ValueError, match="resume it for one more round"):
        tg.load_run("run").predict(images, model=Adapted())
    assert "Only the weights" in cli("export run out").err and "base.weight" in load_file("out/model.safetensors")
    cli(f"{Path('run/command.txt').read_text()} rounds=4 hydra.run.dir=run")
    run, model = tg.load_run("run"), Adapted()
    with pytest.raises(ValueError, match="Pass an instance as model="):
        run.predict(images)
    model.load_state_dict(run.state_dict())
    assert run.predict(images, model=Adapted()).tolist() == model(run.encoder.encode(images)).argmax(1).tolist()


def pictures(root, levels, count=10):
    for name, level in levels.items():
        Path(root, name).mkdir(parents=True)
        for i in range(count):
            Image.fromarray(RANDOM.normal(level, 5, (9, 14, 3)).astype(np.uint8)).save(Path(root, name, f"{i}.png"))
    return sorted(Path(root).glob("*/*.png"))


def test_images_are_answered_from_paths_pictures_and_pixels(cli):
    paths = pictures("images", {"dim": 150, "bright": 200})
    cli(f"{TRAIN} data=image_folder data.root=images data.size=4 rounds=10")
    run, names = tg.load_run("run"), [path.parent.name for path in paths]
    opened = [Image.open(path) for path in paths]
    for inputs in (paths, opened, np.stack(opened)):
        assert run.predict(inputs).tolist() == names
    assert run.predict(str(paths[0])).tolist() == names[:1]
    train = tg.data.image_folder("images", 4)[0]
    assert run.encoder.encode(paths[train.indices[3]])[0].equal(train[3][0])

    own = pictures("site", {"dim": 150})
    train = tg.data.image_folder("site", encoder=shared_encoder("run"))[0]
    assert train[0][1] == 1 and train[0][0].equal(run.encoder.encode(own[train.indices[0]])[0])
    pictures("site", {"dark": 20})
    with pytest.raises(ValueError, match="classes that the encoder lacks: dark"):
        tg.data.image_folder("site", encoder=run.encoder)


def test_a_site_takes_the_scaling_and_the_classes_of_a_shared_encoder(here):
    y = np.array(["a", "b", "c"] * 100)
    np.savez("all.npz", x=X, y=y)
    np.savez("site.npz", x=X[y != "a"], y=y[y != "a"], x_test=X[2:3], y_test=y[2:3])
    whole = tg.data.npz("all.npz")[0].encoder
    Path("encoder.json").write_text(json.dumps(whole.state_dict()))
    train, test = tg.data.npz("site.npz", encoder=shared_encoder("encoder.json"))
    assert train.encoder.signature() == whole.signature() != tg.data.npz("site.npz")[0].encoder.signature()
    assert test[0][1] == 2 and test[0][0].equal(whole.encode(X[2])[0])
    with pytest.raises(ValueError, match="hold 'a', and the encoder knows only b, c"):
        tg.data.npz("all.npz", encoder=tg.data.npz("site.npz")[0].encoder)


def test_arrays_hold_out_whole_patients_or_the_latest_days(here):
    rows = np.arange(300)
    days, columns = np.datetime64("2024-01-01") + rows[::-1], {"x": X, "y": SIDE, "patient": rows // 5}
    np.savez("a.npz", day=days, **columns)
    train, test = tg.data.npz("a.npz", together="patient")
    assert len(test) == 60 and not {row // 5 for row in train.indices} & {row // 5 for row in test.indices}
    assert tg.data.npz("a.npz", latest="day")[1].indices == [*range(60)]
    np.savez("b.npz", x_test=X[:2], y_test=SIDE[:2], patient_test=[8, 9], **columns)
    assert tg.data.npz("b.npz", group="patient")[1].groups.tolist() == [8, 9]
    with pytest.raises(ValueError, match="has test arrays"):
        tg.data.npz("b.npz", together="patient")


def test_a_run_that_only_averaged_says_that_it_has_no_model(cli):
    cli("average rounds=1 hydra.run.dir=mean")
    assert "which has no model" in cli("predict mean rows.csv out.csv", fails=True).err
