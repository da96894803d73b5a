"""Who the nodes are: their keys, and the roster."""
