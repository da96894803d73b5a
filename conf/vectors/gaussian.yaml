_target_: torchgossip.data.gaussian
