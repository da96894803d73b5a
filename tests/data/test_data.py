import gzip
import pickle
import sys
import tracemalloc
import urllib.error

import numpy as np
import pytest
import torch
import torchvision
from PIL import Image
from samples import assert_close

import torchgossip as tg

RNG = np.random.default_rng(0)
IMAGES, LABELS = RNG.integers(0, 256, (12, 6, 6), np.uint8), np.arange(12, dtype=np.uint8) % 3


@pytest.fixture(autouse=True)
def _offline(monkeypatch):
    def refuse(*arguments, **options):
        raise urllib.error.URLError("no route")

    for module in (torchvision.datasets.mnist, torchvision.datasets.cifar):
        monkeypatch.setattr(module, "download_and_extract_archive", refuse)


def whole(dataset):
    return torch.utils.data.default_collate([dataset[i] for i in range(len(dataset))])


def write_idx(folder, suffix=""):
    folder.mkdir(parents=True, exist_ok=True)
    for part, rows in (("train", slice(8)), ("t10k", slice(8, None))):
        for kind, array in (("images-idx3", IMAGES[rows]), ("labels-idx1", LABELS[rows])):
            data = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes() + array.tobytes()
            (folder / f"{part}-{kind}-ubyte{suffix}").write_bytes(gzip.compress(data) if suffix else data)


def test_digits_are_standardised_and_split():
    train, test = tg.data.digits()
    assert (len(train), len(test), train[0][0].shape) == (1438, 359, (1, 8, 8))
    assert_close(torch.stack(torch.std_mean(whole(train)[0])), [1, 0], 1e-4)


def test_digits_need_no_import_and_equal_scikit_learns(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "sklearn.datasets", None)
        direct = tg.data.digits()
    monkeypatch.setattr("torchgossip.data._builtin._DIGITS_FILE", "moved.csv.gz")
    for part, imported in zip(direct, tg.data.digits(), strict=True):
        torch.testing.assert_close(part.tensors, imported.tensors, rtol=0, atol=0)


@pytest.mark.parametrize(("inside", "suffix"), [(".", ""), (".", ".gz"), ("FashionMNIST/raw", "")])
def test_idx_folders(tmp_path, inside, suffix):
    write_idx(tmp_path / inside, suffix)
    x, y = whole(tg.data.fashion_mnist(tmp_path)[1])
    assert_close(x[:, 0], (IMAGES[8:] - IMAGES[:8].mean()) / IMAGES[:8].std(), 1e-5)
    assert y.tolist() == LABELS[8:].tolist()


def test_a_download_lands_where_it_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(torchvision.datasets.MNIST, "download", lambda self: write_idx(tmp_path / "MNIST/raw"))
    assert len(tg.data.mnist(tmp_path)[0]) == 8


def test_damaged_or_missing_idx_files(tmp_path):
    write_idx(tmp_path)
    file = tmp_path / "t10k-images-idx3-ubyte"
    file.write_bytes(file.read_bytes()[:-5])
    with pytest.raises(ValueError, match="not a whole IDX file"):
        tg.data.mnist(tmp_path)
    file.unlink()
    with pytest.raises(ValueError, match="Put t10k-images-idx3-ubyte "):
        tg.data.mnist(tmp_path)


@pytest.mark.parametrize(
    ("load", "file"), [(tg.data.mnist, "train-images-idx3-ubyte"), (tg.data.cifar100, "cifar-100-python.tar.gz")]
)
def test_a_failed_download_says_which_files_to_put_where(tmp_path, load, file):
    with pytest.raises(ValueError, match=f"download failed.*Put {file}.* in {tmp_path}"):
        load(tmp_path)


@pytest.mark.parametrize("name", ["CIFAR10", "CIFAR100"])
def test_cifar_is_augmented_for_training_only(tmp_path, monkeypatch, name):
    source = getattr(torchvision.datasets, name)
    (folder := tmp_path / source.base_folder).mkdir()
    batch = {"data": RNG.integers(0, 256, (4, 3072), np.uint8), "labels": [0, 1, 2, 3], source.meta["key"]: ["a"]}
    for file in [*(entry[0] for entry in source.train_list + source.test_list), source.meta["filename"]]:
        (folder / file).write_bytes(pickle.dumps(batch))
    monkeypatch.setattr(torchvision.datasets.cifar, "check_integrity", lambda *arguments: True)
    load = getattr(tg.data, name.lower())
    (train, test), (plain, _) = load(tmp_path), load(tmp_path, augment=False)
    train, test = pickle.loads(pickle.dumps((train, test)))
    assert test[0][0].equal(plain[0][0])
    views = torch.stack([train[0][0] for _ in range(20)])
    assert views.shape == (20, 3, 32, 32)
    assert len(views.unique(dim=0)) > 10
    assert torch.isin(views[:, :, 4:-4, 4:-4], plain[0][0]).all()


@pytest.mark.parametrize("parts", [["."], ["train", "test"]])
def test_image_folders(tmp_path, parts):
    for part in parts:
        for name, shade in (("cat", 0), ("dog", 200)):
            (folder := tmp_path / part / name).mkdir(parents=True)
            (folder / "._0.png").write_text("left by another system")
            for i in range(5):
                Image.new("L" if i else "RGB", (9 + i, 12), "white" if shade else "black").save(folder / f"{i}.png")
    train, test = tg.data.image_folder(tmp_path, size=8)
    x, y = whole(train)
    assert (len(train), len(test)) == ((8, 2) if parts == ["."] else (10, 10))
    assert x.shape[1:] == (3, 8, 8)
    assert (x.mean((1, 2, 3)) > 0).long().equal(y)
    torch.testing.assert_close(whole(pickle.loads(pickle.dumps(train))), [x, y])


def test_the_other_datasets_can_be_pickled(tmp_path):
    write_idx(tmp_path)
    np.savez(tmp_path / "a.npz", x=IMAGES, y=LABELS)
    from_npz = [tg.data.npz(tmp_path / "a.npz", lazy=lazy) for lazy in (False, True)]
    for parts in (tg.data.digits(), tg.data.mnist(tmp_path), tg.data.fashion_mnist(tmp_path), *from_npz):
        torch.testing.assert_close(whole(pickle.loads(pickle.dumps(parts))[1]), whole(parts[1]))


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz_with_named_classes(tmp_path, save):
    x = RNG.normal(5, 3, (20, 4))
    save(
        tmp_path / "a.npz", X_train=x, y_train=np.array(["no", "yes"] * 10), X_test=x[:3], y_test=np.array(["yes"] * 3)
    )
    inputs, targets = whole(tg.data.npz(tmp_path / "a.npz")[1])
    assert_close(inputs, (x[:3] - x.mean(0)) / x.std(0), 1e-5)
    assert targets.tolist() == [1, 1, 1]


def test_npz_of_grey_images_with_labels_stored_as_floats(tmp_path):
    np.savez(tmp_path / "a.npz", x=IMAGES, y=LABELS.astype(float))
    with pytest.warns(UserWarning, match="regression"):
        assert tg.data.npz(tmp_path / "a.npz")[0][0][0].shape == (1, 6, 6)


def test_lazy_npz_equals_the_loaded_one_and_stays_on_disk(tmp_path):
    np.savez(tmp_path / "a.npz", x=RNG.normal(size=(2000, 500)).astype(np.float32), y=RNG.normal(size=2000))
    tracemalloc.start()
    lazy, _ = tg.data.npz(tmp_path / "a.npz", lazy=True)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 2000 * 500 * 4 / 10
    torch.testing.assert_close(whole(lazy), whole(tg.data.npz(tmp_path / "a.npz")[0]))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": np.zeros(3)}, "Save the arrays as x and y"),
        ({"x": np.zeros((9, 2)), "y": np.zeros(8, int)}, "each sample a target"),
        ({"x": np.full((9, 2), np.nan), "y": np.zeros(9, int)}, "NaN"),
        ({"x": np.array([{}] * 9), "y": np.zeros(9)}, "Cannot use"),
    ],
)
def test_bad_npz(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        tg.data.npz(tmp_path / "a.npz")


def test_vectors(tmp_path):
    x = tg.data.two_clusters(400, 4, separation=30)
    assert float((x[:200].mean(0) - x[200:].mean(0)).norm()) == pytest.approx(30, abs=0.5)
    np.save(tmp_path / "a.npy", np.asfortranarray(np.arange(6, dtype=">i2").reshape(3, 2)))
    assert tg.data.npy(tmp_path / "a.npy").tolist() == [[0, 1], [2, 3], [4, 5]]
    with pytest.raises(ValueError, match="3 rows for 4 nodes"):
        tg.data.npy(tmp_path / "a.npy", nodes=4)
    (tmp_path / "a.npy").write_text("0,1\n2,3\n")
    with pytest.raises(ValueError, match=r"np\.save"):
        tg.data.npy(tmp_path / "a.npy")
