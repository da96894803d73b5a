_target_: torchgossip.partitions.iid
