_target_: torchgossip.topologies.random_regular
nodes: ${_size.nodes}
degree: 16
seed: null  # the run's seed
