_target_: torchgossip.losses.cross_entropy
weight: null  # a list with one entry per class
