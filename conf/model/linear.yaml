_target_: torchgossip.models.linear
