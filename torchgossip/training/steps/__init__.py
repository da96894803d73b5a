"""The nodes' local steps, through vmap or a loop. They know nothing of gossip. Start at `local.py`."""
