_target_: torchgossip.topologies.ring
nodes: ${_size.nodes}
