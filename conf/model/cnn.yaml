_target_: torchgossip.models.cnn
channels: 16  # or a list
