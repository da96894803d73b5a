_target_: torchgossip.topologies.torus
rows: 6
columns: null  # as many as rows
