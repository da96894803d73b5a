_target_: torchgossip.data.digits
