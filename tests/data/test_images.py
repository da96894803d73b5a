"""Folders of images as people lay them out, and images as they store them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

import torchgossip as tg
from torchgossip.data import encoders
from torchgossip.data.images import _checking

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.usefixtures("here")]

GREYS = {"dark": 40, "light": 200}


def save(path, pixels, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.broadcast_to(pixels, (4, 4)).copy() if np.ndim(pixels) == 0 else pixels).save(path, **options)


def photos(*patterns, count=5, greys=GREYS):
    """`{}` in a pattern is the class, whose grey the image has."""
    for pattern in patterns:
        for name, grey in greys.items():
            for i in range(count):
                save(Path("root", pattern.format(name), f"{name}{i}.png"), np.uint8(grey))


def read(root="root", **settings):
    return tg.data.image_folder(root, 4, **settings)


def pixels(split):
    return split.encoder.unscaled(torch.stack([split[i][0] for i in range(len(split))]))


def require_right_classes(splits, sizes):
    assert tuple(map(len, splits)) == sizes
    for split in splits:
        names = [split.encoder.classes[split[i][1]] for i in range(len(split))]
        assert [GREYS[name] for name in names] == pixels(split).mean((1, 2, 3)).round().tolist()


def sites(split):
    return sorted({*tg.data.grouping.groups(split)})


def restored(encoder):
    return encoders.from_state_dict(json.loads(json.dumps(encoder.state_dict())))


@pytest.mark.parametrize(
    ("patterns", "sizes"),
    [
        (["train/{}", "validation/{}"], (10, 10)),
        (["Training/{}", "Testing/{}"], (10, 10)),
        (["pets/data/train/{}", "pets/data/dev/{}"], (10, 10)),
        (["seg_train/seg_train/{}", "seg_test/seg_test/{}"], (10, 10)),
        (["train/images/{}", "val/images/{}", "test/images/{}"], (10, 10)),
        (["{}/train", "{}/test"], (10, 10)),
        (["download/pets/{}"], (8, 2)),
        (["training_data/train/{}", "training_data/test/{}"], (10, 10)),
        (["train/{}"], (8, 2)),
        (["{}/images"], (8, 2)),
        (["{0}/{0}_a", "{0}/{0}_b"], (16, 4)),
    ],
)
def test_splits_and_wrappers_are_no_classes(patterns, sizes):
    photos(*patterns)
    splits = read()
    require_right_classes(splits, sizes)
    assert splits[0].encoder.summary["Classes"] == "2 (dark, light)"


@pytest.mark.parametrize("unlabelled", ["test", "test/unknown", "to_predict", "."])
def test_images_without_a_class_are_named_and_left_out(unlabelled):
    photos("train/{}", "val/{}")
    photos(unlabelled, count=2)
    with pytest.warns(UserWarning, match="4 of the images are in no folder of a class"):
        splits = read()
    require_right_classes(splits, (10, 10))
    assert splits[0].encoder.summary["Held out"] == "val"


def test_a_train_among_vehicles_is_a_class():
    photos("{}", greys={"car": 0, "train": 9, "test tube": 99})
    assert read()[0].encoder.classes == ["car", "test tube", "train"]


@pytest.mark.parametrize(
    ("patterns", "sizes"),
    [
        (["oslo/{}", "porto/{}"], (16, 4)),
        (["train/oslo/{}", "train/porto/{}", "test/oslo/{}", "test/porto/{}"], (20, 20)),
        (["all/oslo/train/{}", "all/oslo/val/{}", "all/porto/train/{}", "all/porto/test/{}"], (20, 20)),
    ],
)
def test_folders_of_sites_are_groups(patterns, sizes):
    photos(*patterns)
    with pytest.warns(UserWarning, match=r"oslo, porto are taken for sites.*data\.layout"):
        splits = read()
    require_right_classes(splits, sizes)
    assert sites(splits[0]) == sites(splits[1]) == sites(read(layout="site/class")[0]) == ["oslo", "porto"]
    assert [*map(len, tg.partitions.by_group(splits[0], 2))] == [sizes[0] // 2] * 2


def test_the_layout_decides():
    photos("{}/oslo", "{}/porto")
    require_right_classes(splits := read(layout="class/site"), (16, 4))
    assert sites(splits[0]) == ["oslo", "porto"]
    _, test = read(layout="class/together", test_fraction=0.5)
    assert len({*test.together}) == 1 and len(test) == 10
    with pytest.raises(ValueError, match="Name the class once"):
        read(layout="site")


@pytest.mark.parametrize(
    ("pattern", "cause"), [(".", "no classes"), ("pets", "one class, pets"), ("test/{}", "none to")]
)
def test_a_folder_without_classes_is_refused(pattern, cause):
    photos(pattern)
    with pytest.raises(ValueError, match=cause):
        read()


def test_hidden_files_are_passed_over_and_other_formats_named():
    photos("{}", "{}/.ipynb_checkpoints", "__MACOSX/{}")
    Path("root/dark/Thumbs.db").write_text("")
    Path("root/dark/again").symlink_to("..")
    save("root/dark/more.JFIF", np.uint8(40), format="JPEG")
    save("root/light/more.gif", np.uint8(200))
    require_right_classes(read(), (10, 2))
    Path("root/light/phone.heic").write_text("")
    with pytest.warns(UserWarning, match=r"left out: 1 \.heic"):
        read()


def test_every_damaged_file_is_named_before_training(monkeypatch, capsys):
    photos("{}")
    save("root/dark/cut.jpg", np.random.default_rng(0).integers(0, 255, (64, 64, 3), np.uint8))
    Path("root/dark/cut.jpg").write_bytes(Path("root/dark/cut.jpg").read_bytes()[:-500])
    Path("root/light/light3.png").write_bytes(b"")
    monkeypatch.setattr(_checking, "_QUIET_SECONDS", 0)
    with pytest.raises(ValueError, match=r"2 of its 11 images cannot be read: .*cut\.jpg, .*light3\.png"):
        read()
    assert "Checking images: 1/11" in capsys.readouterr().err


def test_a_site_fits_the_encoder_with_an_empty_or_otherwise_spelt_class():
    photos("{}", greys={"b\u00e9nin": 40, "malin": 200, "autre": 120})
    encoder = restored(read()[0].encoder)
    shutil.rmtree("root")
    photos("{}", greys={"be\u0301nin": 40, "Malin": 200})
    Path("root/autre").mkdir()
    assert sorted({*read(encoder=encoder)[0].dataset.targets}) == [1, 2]
    with pytest.warns(UserWarning, match="empty, and give no class: root/autre"):
        read()
    with pytest.raises(ValueError, match=r"data\.size is 8, and the encoder's is 4"):
        tg.data.image_folder("root", 8, encoder=encoder)


def listing(spell=str):
    files = sorted(Path("root").rglob("*.png"))
    rows = [(spell(path.relative_to("root")), path.stem[:-1], "ab"[i % 2]) for i, path in enumerate(files)]
    return pd.DataFrame(rows, columns=["file_name", "label", "site"])


@pytest.mark.parametrize("spell", [str, lambda path: path.stem, lambda path: f"C:\\scans\\{path.parent}\\{path.name}"])
def test_a_table_gives_the_labels(spell):
    photos("part")
    listing(spell).to_csv("root/labels.csv", index=False)
    require_right_classes(read(), (8, 2))
    require_right_classes(splits := read("root/labels.csv", group="site"), (8, 2))
    assert sites(splits[0]) == ["a", "b"]


def test_metadata_overrules_the_folders_and_another_table_is_named():
    photos("one", "two")
    listing().to_json("root/metadata.jsonl", orient="records", lines=True)
    require_right_classes(read(), (16, 4))
    Path("root/metadata.jsonl").rename("root/truth.jsonl")
    with pytest.warns(UserWarning, match=r"not from root/truth\.jsonl"):
        assert read()[0].encoder.classes == ["one", "two"]
    require_right_classes(read(table="truth.jsonl"), (16, 4))
    listing().assign(split=["train"] * 15 + ["val"] * 5).to_csv("root/metadata.csv")
    require_right_classes(read(), (15, 5))


def test_a_table_in_each_split_of_each_site():
    folders = [f"{site}/{split}" for site in ("oslo", "porto") for split in ("train", "test")]
    photos(*folders)
    for folder in folders:
        listing(lambda path: path.name)[:10].to_csv(f"root/{folder}/metadata.csv", index=False)
    require_right_classes(splits := read(), (20, 20))
    assert sites(splits[0]) == sites(splits[1]) == ["oslo", "porto"]


def test_a_table_of_several_labels_or_quantities():
    photos(".")
    table = listing().assign(tags=["x|y"] * 5 + ["y", "x", "y", "x", "z"], age=np.arange(10) + 0.5)
    table.to_csv("root/metadata.csv", index=False)
    train = read(target="tags")[0]
    assert restored(train.encoder).labels == ["x", "y", "z"]
    assert np.array(train.dataset.targets)[[0, 5, 9]].tolist() == [[1, 1, 0], [0, 1, 0], [0, 0, 1]]
    assert np.ravel(read(target="age")[0].dataset.targets).tolist() == [*table.age]


def test_a_table_that_does_not_fit_its_images():
    photos(".")
    for table, cause in [
        (listing().replace("dark2.png", "dark9.png"), r"name no image, or several: 'dark9.png' \(row 4\)"),
        (listing().replace("dark2.png", "dark1.png"), "dark1.png is listed twice"),
        (listing().assign(image=listing().file_name), "each of file_name, image names images"),
        (listing().rename(columns={"label": "finding"}), r"not evident.*data\.target"),
    ]:
        table.to_csv("root/metadata.csv", index=False)
        with pytest.raises(ValueError, match=cause):
            read()
    listing()[1:].to_csv("root/metadata.csv", index=False)
    with pytest.warns(UserWarning, match="1 of the images have no row"):
        read()


def scans(root, dark, light, suffix="tif"):
    for name, value in {"dark": dark, "light": light}.items():
        for i in range(5):
            save(f"{root}/{name}/{i}.{suffix}", value)


@pytest.mark.parametrize(
    ("dark", "light", "suffix", "levels"),
    [
        (np.uint16(30_000), np.uint16(30_050), "png", (0, 65535)),
        (np.uint16(500), np.uint16(4000), "tif", (0, 4095)),
        (np.float32(0.25), np.float32(0.5), "tif", (0, 1)),
        (np.int32(-1000), np.int32(1500), "tif", (-1024, 2048)),
    ],
)
def test_deep_images_keep_their_greys(dark, light, suffix, levels):
    scans("root", dark, light, suffix)
    train, test = read()
    encoder = restored(train.encoder)
    wanted = [255 * (float(value) - levels[0]) / (levels[1] - levels[0]) for value in (dark, light)]
    assert encoder.levels == levels
    assert pixels(test).mean((1, 2, 3)).tolist() == pytest.approx(wanted, abs=1e-3)
    assert encoder.encode(np.full((4, 4), light))[0].equal(test[1][0])


def test_all_sites_have_one_scale():
    scans("root", np.uint16(500), np.uint16(4000))
    encoder = restored(read()[0].encoder)
    scans("dim", np.uint16(500), np.uint16(1000))
    assert read("dim", encoder=encoder)[1][0][0].equal(read()[1][0][0])
    assert read("dim")[0].encoder.meaning() != encoder.meaning() == read("dim", levels=[0, 4095])[0].encoder.meaning()
    scans("bright", np.uint16(8000), np.uint16(60_000))
    with pytest.warns(UserWarning, match="10 of the images are clipped"):
        read("bright", encoder=encoder)
    scans("bytes", np.uint8(40), np.uint8(50))
    with pytest.raises(ValueError, match="more than 8 bits"):
        read(encoder=read("bytes")[0].encoder)
    scans("pale", np.uint8(200), np.uint8(210))
    with pytest.warns(UserWarning, match="brightness lies 32 standard deviations above"):
        read("pale", encoder=read("bytes")[0].encoder)


@pytest.mark.parametrize(("ink", "ground"), [(0, 255), (255, 0)])
def test_ink_shows_on_a_transparent_ground(ink, ground):
    photos("{}")
    drawing = np.full((4, 4, 4), ink, np.uint8)
    drawing[1:, :, 3], drawing[0, :, 3] = 0, 255
    assert read()[0].encoder.samples(drawing)[0, 0, :, 0].tolist() == [ink, ground, ground, ground]


def test_a_photograph_is_turned_upright_unless_its_note_is_broken():
    photos("{}")
    image, note = np.arange(16, dtype=np.uint8).reshape(4, 4), Image.Exif()
    note[274] = 3  # upside down
    save("turned.png", image, exif=note)
    save("broken.png", image, exif=b"Exif\0\0not a header")
    samples = read()[0].encoder.samples(["turned.png", "broken.png"])
    assert samples[:, 0].tolist() == [image[::-1, ::-1].tolist(), image.tolist()]


def test_the_second_edition_reads_as_it_did():
    scans("root/train", np.uint16(100), np.uint16(4000), "png")
    scans("root/validation", np.uint16(100), np.uint16(4000), "png")
    with tg.data.edition(2):
        encoder = read()[0].encoder
    assert encoder.classes == ["train", "validation"]
    state = {key: value for key, value in encoder.state_dict().items() if key not in ("edition", "levels", "labels")}
    samples = encoders.from_state_dict(state).samples(["root/train/dark/0.png", "root/train/light/0.png"])
    assert samples[:, 0, 0, 0].tolist() == [100, 255]


def test_from_folders_of_sites_to_the_answers_for_a_folder(cli):
    scans("root/oslo", np.uint16(500), np.uint16(3000))
    scans("root/porto", np.uint16(700), np.uint16(4000))
    network = "topology=complete topology.nodes=2 byzantine=0 attack=none rule=plain partition=by_group"
    data = "data=image_folder data.root=root data.size=4 data.layout=site/class"
    banner = cli(f"train {network} {data} model=linear rounds=10 hydra.run.dir=run").out
    assert "2 (dark, light)" in banner and "2 (oslo, porto)" in banner
    assert tg.load_run("run").predict("root").tolist() == [path.parent.name for path in tg.data.image_files("root")]
