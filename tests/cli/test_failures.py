"""What GPUs, NCCL and odd file systems answer, played by mocks."""

import errno
import os
import stat
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from folders import summary

import torchgossip as tg
from torchgossip.distributed.ranks import Ranks
from torchgossip.jobs import errors, process
from torchgossip.runs import storage

SETTINGS = {"device": "auto", "threads": None, "timeout": 5}
NO_MEMORY = [
    torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB. GPU 0 has a total capacity of 8 GiB"),
    dist.DistBackendError("NCCL error in: a.cpp:1, unhandled cuda error\nLast error:\nCuda failure 2 'out of memory'"),
    RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 400 bytes."),
]


@pytest.fixture
def backend():
    """`torch.distributed`, as rank 0 of two sees it when they have NCCL alone."""
    with mock.patch("torchgossip.distributed.ranks.dist") as fake:
        fake.get_rank.return_value, fake.get_world_size.return_value = 0, 2
        fake.get_backend_config.return_value = "cuda:nccl"
        yield fake


@pytest.fixture
def gpus():
    """Rank 1 of two, on a machine with two GPUs."""
    ranks = {"RANK": "1", "WORLD_SIZE": "2", "LOCAL_RANK": "1", "LOCAL_WORLD_SIZE": "2"}
    cuda = {"is_available": lambda: True, "device_count": lambda: 2, "set_device": mock.Mock()}
    with (
        mock.patch.dict(os.environ, ranks),
        mock.patch.multiple(torch.cuda, **cuda),
        mock.patch.object(torch, "zeros"),
        mock.patch.object(dist, "init_process_group") as init,
    ):
        yield init


def test_objects_go_through_the_cpu(backend):
    group = mock.Mock()
    for ranks in (Ranks(group), Ranks(group)):
        ranks.collect(1), ranks.share(1), ranks.everyone(1), ranks.scatter([1, 2])
    assert [call.kwargs["backend"] for call in backend.new_group.call_args_list] == ["gloo"]
    used = [options["group"] for name, _, options in backend.method_calls if "object" in name]
    assert used == [backend.new_group.return_value] * 8


def test_a_group_with_a_cpu_backend_needs_no_other(backend):
    backend.get_backend_config.return_value = "cpu:gloo,cuda:nccl"
    Ranks(group := mock.Mock()).collect(1)
    assert backend.gather_object.call_args.kwargs["group"] is group
    backend.new_group.assert_not_called()


@pytest.mark.parametrize("error", NO_MEMORY)
def test_running_out_of_memory_is_no_lost_rank(backend, capsys, error):
    backend.gather_object.side_effect = error
    with pytest.raises(errors.ReportedError), errors.reported(with_traceback=False):
        Ranks(mock.Mock()).collect(1)
    message = capsys.readouterr().err
    assert message.startswith("Error: Out of memory") and "batch_size" in message
    assert "lost contact" not in message


@pytest.mark.parametrize(
    ("said", "raised", "meant"),
    [
        ("WorkNCCL(SeqNum=7) ran for 5008 milliseconds before timing out.", tg.RankLostError, "raise timeout"),
        ("Timed out waiting 5000ms for recv operation to complete", tg.RankLostError, "raise timeout"),
        ("Connection closed by peer", tg.RankLostError, "has died"),
        ("", tg.RankLostError, "has died"),
        ("NCCL error, invalid usage\nDuplicate GPU detected : rank 0 and rank 1", ValueError, "same GPU"),
    ],
)
def test_a_failed_exchange_names_its_cause(backend, said, raised, meant):
    backend.all_reduce.return_value.wait.side_effect = dist.DistBackendError(said)
    with pytest.raises(raised, match=meant):
        Ranks(mock.Mock()).any(True)


def test_gpu_ranks_also_meet_on_the_cpu_and_wait_in_the_open(gpus):
    with process.joined(SETTINGS) as ranks:
        assert ranks.device == torch.device("cuda:1")
    assert gpus.call_args.args == ("cpu:gloo,cuda:nccl",)
    assert os.environ["TORCH_NCCL_BLOCKING_WAIT"] == "1"


@pytest.mark.parametrize("rank", ["0", "2"])
def test_more_ranks_than_gpus_are_refused_on_every_rank(gpus, rank):
    os.environ.update(LOCAL_WORLD_SIZE="3", LOCAL_RANK=rank)
    with pytest.raises(ValueError, match=r"3 ranks and has 2 GPUs.*--nproc-per-node 2"), process.joined(SETTINGS):
        pass
    gpus.assert_not_called()


def test_ranks_that_never_meet(gpus):
    gpus.side_effect = dist.DistStoreError("Timed out after 6 seconds waiting for clients. 1/2 clients joined.")
    with pytest.raises(tg.RankLostError, match=r"timeout=5 seconds.*1/2 clients"), process.joined(SETTINGS):
        pass


@pytest.mark.parametrize(("files", "folders"), [(None, errno.EIO), (errno.ENOSYS, errno.EINVAL)])
def test_a_file_system_that_cannot_sync_is_used_as_it_is(cli, monkeypatch, files, folders):
    def refuse(descriptor):
        if code := folders if stat.S_ISDIR(os.fstat(descriptor).st_mode) else files:
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", refuse)
    cli("average rounds=2 hydra.run.dir=run")
    assert summary()["round"] == tg.load_run("run").round == 2


def test_a_write_that_fails_at_the_sync_keeps_the_old_file(here):
    storage.write_text(Path("file"), "old")
    with (
        mock.patch.object(os, "fsync", side_effect=OSError(errno.EIO, "bad")),
        pytest.raises(OSError, match="bad"),
    ):
        storage.write_text(Path("file"), "new")
    assert [path.read_text() for path in here.iterdir()] == ["old"]
