_target_: torchgossip.topologies.erdos_renyi
nodes: ${_size.nodes}
p: 0.5
seed: null  # the run's seed
