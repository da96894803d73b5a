_target_: torchgossip.losses.logit_adjusted
smoothing: 0.05  # the share of the uniform distribution in each node's class frequencies
weight: null  # a list with one entry per class
