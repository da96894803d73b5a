_target_: torchgossip.topologies.complete
nodes: ${_size.nodes}
