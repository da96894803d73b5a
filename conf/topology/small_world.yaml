_target_: torchgossip.topologies.small_world
nodes: ${_size.nodes}
degree: 16
p: 0.1
seed: null  # the run's seed
