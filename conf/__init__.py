"""Hydra configs, installed as `torchgossip.conf`."""
