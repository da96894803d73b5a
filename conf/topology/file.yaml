_target_: torchgossip.topologies.file
path: ???  # an edge list, GraphML or GML
header: null  # told from the first row
symmetrize: false
encoding: null
