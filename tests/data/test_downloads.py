"""torchvision's own downloads, with a stand-in for the network that can cut a file off."""

import gzip
import hashlib
import io
import pickle
import tarfile
from pathlib import Path

import numpy as np
import pytest
from torchvision import datasets

import torchgossip as tg


class Server:
    def __init__(self):
        self.files, self.asked, self.cut = {}, [], None

    def offer(self, name, data):
        self.files[name] = data
        return hashlib.md5(data).hexdigest()

    def retrieve(self, url, path):
        self.asked.append(name := url.rsplit("/", 1)[1])
        Path(path).write_bytes(self.files[name][: 20 if name == self.cut else None])


@pytest.fixture
def server(monkeypatch):
    server = Server()
    monkeypatch.setattr(datasets.utils, "_get_redirect_url", lambda url, max_hops: url)
    monkeypatch.setattr(datasets.utils, "_urlretrieve", server.retrieve)
    return server


@pytest.fixture
def mnist(server, monkeypatch):
    resources = []
    for name, _ in datasets.MNIST.resources:
        array = np.arange(36, dtype=np.uint8).reshape(4, 3, 3) if "images" in name else np.arange(4, dtype=np.uint8)
        data = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes() + array.tobytes()
        resources.append((name, server.offer(name, gzip.compress(data))))
    monkeypatch.setattr(datasets.MNIST, "resources", resources)
    return server


@pytest.fixture
def cifar(server, monkeypatch):
    source, packed = datasets.CIFAR10, io.BytesIO()
    batch = pickle.dumps({"data": np.eye(4, 3072, dtype=np.uint8), "labels": [0, 1, 2, 3], "label_names": ["a"]})
    checksum = hashlib.md5(batch).hexdigest()
    with tarfile.open(fileobj=packed, mode="w:gz") as tar:
        for name in ("data_batch_1", "test_batch", "batches.meta"):
            member = tarfile.TarInfo(f"{source.base_folder}/{name}")
            member.size = len(batch)
            tar.addfile(member, io.BytesIO(batch))
    monkeypatch.setattr(source, "train_list", [["data_batch_1", checksum]])
    monkeypatch.setattr(source, "test_list", [["test_batch", checksum]])
    monkeypatch.setattr(source, "meta", source.meta | {"md5": checksum})
    monkeypatch.setattr(source, "tgz_md5", server.offer(source.filename, packed.getvalue()))
    return server


ARCHIVE = datasets.CIFAR10.filename
LAST = "t10k-labels-idx1-ubyte"


def test_a_download_that_is_cut_off_leaves_nothing_and_is_tried_again(tmp_path, mnist):
    mnist.cut = f"{LAST}.gz"
    with pytest.raises(ValueError, match="download failed"):
        tg.data.mnist(tmp_path)
    assert not [path for path in tmp_path.iterdir() if path.suffix != ".lock"]
    mnist.cut = None
    assert len(tg.data.mnist(tmp_path)[1]) == 4
    mnist.asked.clear()
    tg.data.mnist(tmp_path)
    assert not mnist.asked


@pytest.mark.filterwarnings("error")
def test_cut_off_files_from_before_are_fetched_again(tmp_path, mnist):
    tg.data.mnist(tmp_path)
    plain, packed = tmp_path / "MNIST/raw" / LAST, tmp_path / "MNIST/raw" / f"{LAST}.gz"
    plain.write_bytes(plain.read_bytes()[:-1])
    assert len(tg.data.mnist(tmp_path, download=False)[1]) == 4
    packed.write_bytes(packed.read_bytes()[:20])
    with pytest.raises(ValueError, match="not a whole IDX file"):
        tg.data.mnist(tmp_path, download=False)
    assert len(tg.data.mnist(tmp_path)[1]) == 4
    assert packed.read_bytes() == mnist.files[packed.name]


@pytest.mark.parametrize(
    ("name", "file"), [("mnist", f"MNIST/raw/{LAST}"), ("cifar10", "cifar-10-batches-py/test_batch")]
)
def test_a_file_in_the_way_is_kept(tmp_path, mnist, cifar, name, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("mine")
    (tmp_path / f"{file}.old").write_text("mine too")
    with pytest.warns(UserWarning, match=r"kept as .*\.old1"):
        assert len(getattr(tg.data, name)(tmp_path)[1]) == 4
    assert [(tmp_path / f"{file}.old{i}").read_text() for i in ("1", "")] == ["mine", "mine too"]


@pytest.mark.parametrize("download", [False, True])
@pytest.mark.parametrize("repack", [bytes, lambda data: gzip.compress(gzip.decompress(data), 1)])
def test_a_good_archive_is_unpacked_without_a_download(tmp_path, cifar, download, repack):
    (tmp_path / ARCHIVE).write_bytes(data := repack(cifar.files[ARCHIVE]))
    assert len(tg.data.cifar10(tmp_path, download)[0]) == 4
    assert (cifar.asked, (tmp_path / ARCHIVE).read_bytes()) == ([], data)


@pytest.mark.parametrize("spoil", [lambda data: data[:200], lambda data: b"something else"])
def test_a_bad_archive_is_never_written_over(tmp_path, cifar, spoil):
    (tmp_path / ARCHIVE).write_bytes(data := spoil(cifar.files[ARCHIVE]))
    with pytest.raises(ValueError, match="damaged or not CIFAR10, and downloading is off"):
        tg.data.cifar10(tmp_path, download=False)
    assert not cifar.asked
    assert len(tg.data.cifar10(tmp_path)[0]) == 4
    assert (tmp_path / ARCHIVE).read_bytes() == data


def test_nothing_is_fetched_when_downloading_is_off(tmp_path, mnist, cifar):
    for load in (tg.data.mnist, tg.data.cifar10):
        with pytest.raises(ValueError, match="downloading is off"):
            load(tmp_path, download=False)
    assert not cifar.asked and not list(tmp_path.iterdir())
