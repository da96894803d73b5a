_target_: torchgossip.losses.cross_entropy
