_target_: torchgossip.partitions.dirichlet
alpha: 0.5
