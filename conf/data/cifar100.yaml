_target_: torchgossip.data.cifar100
root: datasets
download: true
augment: true
