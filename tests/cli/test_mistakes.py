"""A mistake gets a short message, a non-zero exit, and no run."""

import re

import pytest

MISTAKES = {
    "trian": "Did you mean 'train'",
    "train round=3": "Did you mean 'rounds'",
    "train +round=3": "Did you mean 'rounds'",
    "train optimizer.lrr=1": "Did you mean 'optimizer.lr'",
    "train nodes=16": "Did you mean 'topology.nodes'",
    "train rule=plugins.Fading": "rule._target_=plugins.Fading",
    "train model._target_=plugins.Net batch_size=1": "batch_size above 1",
    "train lr=1": "Did you mean 'optimizer.lr'",
    "train rule=GCR": "Did you mean 'gcr'",
    "train partition=iid partition.alpha=1": "belongs to another option",
    "train byzantine=100000000000": r"needs about [\d,.]+ GiB",
    "train +optimizer.momentun=1": "Did you mean 'momentum'",
    "train +gossip.step=1": "Did you mean 'steps'",
    "train rule=local_cliping": "Did you mean 'local_clipping'",
    "train experiment=quik": "Did you mean 'quick'",
    "train rule=gcr,plain": "--multirun",
    "train rounds": "key=value",
    "train ~rounds": "'rounds' is needed",
    "train rounds=-1": "rounds must be at least 1",
    "train rounds=1.5": "whole number",
    "train byzantine=-2": "byzantine must be at least 0",
    "train topology.nodes=-4": "nodes must be at least",
    "train batch_size=0": "batch_size",
    "train gossip.steps=-1": "gossip.steps",
    "train gossip=3": "gossip.step_size=3",
    "train eval_every=-1": "eval_every",
    "train seed=abc": "seed must be a whole number",
    "train optimizer.lr=nan": "optimizer.lr must be a finite number",
    "train optimizer.lr=.nan": "optimizer.lr must be a finite number",
    "train optimizer.lr=fast": "optimizer.lr must be a finite number",
    "train optimizer.lr=-1": "learning rate",
    "train executor=vmpa": "Did you mean 'vmap'",
    "train device=gpu": "device=gpu cannot be used",
    "train weights=metropolis": "unit weights",
    "train gossip.link_loss=0.1": "fixed graph",
    "train byzantine=8 gossip.step_size=theorem": "Theorem 1 needs",
    "train topology=file": "topology.path has no default",
    "train topology=file topology.path=no.txt": "no graph file at no.txt",
    "train data=npz data.path=no.npz": "no .npz file at no.npz",
    "train data=image_folder data.root=no": "Cannot read images from no",
    "train data=mnist data.download=false": "Put train-images-idx3-ubyte",
    "train data._target_=plugins.Line": r"\+data.size",
    "train data._target_=plugins.Line +data.size=99 model=cnn": "cnn needs images",
    "train data._target_=plugins.Line +data.size=99 model._target_=plugins.Net": "do not fit",
    "train model._target_=plugins.Net +model.outputs=9": "9 outputs|do not fit",
    "train model._target_=plugins.Nett": "Cannot import model._target_=plugins.Nett",
    "train model._target_=nowhere.Net": "No module named 'nowhere'",
    "train rule._target_=plugins.Net": "rule must be an instance",
    "train model.hidden=10000000000": r"needs about [\d,.]+ GiB",
    "train topology=ring topology.nodes=2000 rule=plain": "cannot give each of 2000 nodes",
    "average dim=1000000000000": r"needs about [\d,.]+ GiB",
    "average vectors=file vectors.path=no.npy": "no .npy file",
    "inspect topology=complete topology.nodes=5000000": r"needs about [\d,.]+ GiB",
    "report nowhere": "no folder nowhere",
    "report .": "no runs in",
}


@pytest.mark.slow
@pytest.mark.parametrize("line", MISTAKES)
def test_mistake(cli, here, line):
    message = cli(line, fails=True).err
    assert re.search(MISTAKES[line], message), message
    assert len(message) < 600
    assert not [path for path in here.rglob("*") if path.is_file()]


def test_mistakes_in_sweeps(cli):
    assert "hydra.sweep.dir" in cli("average -m seed=0,1 hydra.run.dir=run", fails=True).code
    line = "train experiment=quick rule=gcr attack=alie byzantine=3 seed=0 rule._target_=plugins.Fading"
    assert "--config-dir" in cli(line, fails=True).err


def test_a_fault_in_a_users_code_is_located(cli):
    message = cli("average rule._target_=plugins.Broken hydra.run.dir=run", fails=True).err
    assert re.search(r"KeyError: 'missing'\nIt arose in .*plugins.py, line \d+", message)
    cli("average rounds=1 hydra.run.dir=run")  # the failed launch does not block its folder
