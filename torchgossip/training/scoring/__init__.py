"""How good the nodes' models are on a dataset."""
