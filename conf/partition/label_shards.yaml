_target_: torchgossip.partitions.label_shards
shards_per_node: 2
