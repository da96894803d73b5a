_target_: torchgossip.losses.auto
