import copy
import datetime
from functools import partial

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from copies import flat
from processes import PATIENCE, ranks, succeed
from samples import assert_close, classification, small_gossip
from torch import nn
from torch.utils.data import TensorDataset

import torchgossip as tg

pytestmark = pytest.mark.slow

DATA = classification(classes=4, dtype=torch.float64)
SHARDS = tg.partitions.label_shards(DATA, 4, 1)  # so each node lacks some classes


def make(model, shards=SHARDS, **options):
    return tg.Trainer(model, shards, small_gossip(), loss=tg.losses.logit_adjusted, gossip_steps=0, **options)


@pytest.mark.parametrize("executor", ["vmap", "loop"])
def test_each_node_adjusts_by_its_own_frequencies_and_evaluation_does_not(executor):
    model = nn.Linear(5, 4).double()
    trainer = make(model, executor=executor)
    trainer.fit(2)
    for node, shard in enumerate(SHARDS):
        own, (x, y) = copy.deepcopy(model), DATA[shard.indices]
        optimizer = torch.optim.SGD(own.parameters(), lr=0.1)
        shares = torch.stack([(y == label).double().mean() for label in range(4)])
        for step in range(2):
            rows = trainer.batch_indices(step)[node]
            optimizer.zero_grad()
            F.cross_entropy(own(x[rows]) + (0.95 * shares + 0.05 / 4).log(), y[rows]).backward()
            optimizer.step()
        assert_close(trainer.parameters[node], flat(own))
        assert_close(trainer.evaluate(DATA).loss[node], F.cross_entropy(own(DATA[:][0]), DATA[:][1]).detach())


@pytest.mark.parametrize("loss", [tg.losses.logit_adjusted, partial(tg.losses.logit_adjusted, smoothing=0.4)])
def test_a_chain_of_layers_is_adjusted_alike_on_both_executors(loss):
    model = tg.models.mlp((5,), 4, 6).double()
    stacked, looped = (tg.Trainer(model, SHARDS, small_gossip(), loss=loss, executor=e) for e in ("vmap", "loop"))
    for _ in range(3):
        assert_close(stacked.step().loss, looped.step().loss)
    assert_close(stacked.parameters, looped.parameters)


def sharded_with_a_resume():
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=PATIENCE))
    torch.manual_seed(0)
    model = nn.Linear(5, 4).double()
    whole, first = make(model), make(model, executor="vmap", process_group=dist.group.WORLD)
    second = make(model, executor="loop", process_group=dist.group.WORLD)
    whole.fit(2)
    first.fit(1)
    second.load_state_dict(first.state_dict())
    second.fit(1)
    assert_close(second.parameters, whole.parameters[second.nodes])
    dist.destroy_process_group()


def test_ranks_and_a_resume_keep_each_nodes_frequencies(here):
    succeed(ranks(2, sharded_with_a_resume))


def test_a_regression_is_refused():
    with pytest.raises(ValueError, match="needs classes"):
        make(nn.Linear(5, 1), [TensorDataset(torch.randn(8, 5), torch.randn(8))] * 4)
