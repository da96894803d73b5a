_target_: torchgossip.losses.auto
weight: null  # a list with one entry per class
