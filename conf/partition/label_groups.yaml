_target_: torchgossip.partitions.label_groups
groups: 2
