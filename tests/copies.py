"""Training as a loop over separate models and optimizers."""

import copy

import networkx as nx
import reference
import torch
from torch.nn.utils import clip_grad_norm_
from torch.utils.data import default_collate


def flat(model):
    return torch.cat([p.detach().flatten() for p in model.parameters() if p.requires_grad])


def train_copies(trainer, model, shards, rounds, optimizer, loss, *, local_steps=1, gossip_steps=1, **options):
    """With the trainer's batches. The graph is complete, with one ALIE attacker per node and local clipping."""
    models = [copy.deepcopy(model) for _ in shards]
    optimizers = [optimizer([p for p in own.parameters() if p.requires_grad]) for own in models]
    schedulers = [options["scheduler"](own) for own in optimizers if "scheduler" in options]
    for step in range(rounds * local_steps):
        for own, own_optimizer, shard, rows in zip(
            models, optimizers, shards, trainer.batch_indices(step), strict=True
        ):
            *inputs, target = default_collate([shard[int(row)] for row in rows])

            def closure(own=own, inputs=inputs, target=target):
                own.zero_grad()
                value = loss(own(*inputs), target)
                value.backward()
                if "max_grad_norm" in options:
                    clip_grad_norm_(own.parameters(), options["max_grad_norm"])
                return value

            own_optimizer.step(closure)
        if (step + 1) % local_steps == 0:
            for scheduler in schedulers:
                scheduler.step()
            for _ in range(gossip_steps * (len(models) > 1)):
                _gossip(models)
    return models


@torch.no_grad()
def _gossip(models):
    x, nodes = torch.stack([*map(flat, models)]).numpy(), len(models)
    mixed = reference.gossip_round("LocalClipping", nx.complete_graph(nodes), [1] * nodes, x, x + 1e9 * x.std(0))
    for model, row in zip(models, torch.from_numpy(mixed), strict=True):
        trainable = [p for p in model.parameters() if p.requires_grad]
        for parameter, values in zip(trainable, row.split([p.numel() for p in trainable]), strict=True):
            parameter.copy_(values.view_as(parameter))
