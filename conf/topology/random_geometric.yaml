_target_: torchgossip.topologies.random_geometric
nodes: ${_size.nodes}
radius: 0.6
seed: null  # the run's seed
