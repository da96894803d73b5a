_target_: torchgossip.topologies.star
nodes: ${_size.nodes}
