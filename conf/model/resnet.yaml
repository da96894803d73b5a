_target_: torchgossip.models.resnet
depth: 18
