_target_: torchgossip.losses.mse
