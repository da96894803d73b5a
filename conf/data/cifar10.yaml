_target_: torchgossip.data.cifar10
root: datasets
download: true
augment: true
