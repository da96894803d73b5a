_target_: torchgossip.partitions.by_group
