_target_: torchgossip.topologies.two_worlds
nodes: ${_size.nodes}
cross_links: ${_size.cross_links}
