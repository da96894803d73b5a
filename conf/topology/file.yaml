_target_: torchgossip.topologies.file
path: ???  # an edge or adjacency list, a matrix, or one of networkx's formats
header: null  # told from the first row
symmetrize: false
encoding: null
format: null  # told from the contents
columns: null  # the two of an edge list that hold the nodes: names, or positions from 1
