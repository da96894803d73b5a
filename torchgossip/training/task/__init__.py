"""What is being learnt: labels, outputs and the loss. `detector.py` finds out, and `definition.py` holds the answer."""
