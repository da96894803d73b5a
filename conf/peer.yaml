defaults:
  - train
  - _self_
  - override rule: local_clipping
  - override attack: none

command: peer

roster: ???
name: ???  # this node's, in the roster
key: null  # NAME.key, beside the roster
deadline: 30.0  # the most seconds that a round waits
grace: null  # seconds for the last `byzantine` neighbours; by default a tenth of the deadline
byzantine: 1  # how many neighbours the rule assumes to be Byzantine
shard: null  # train on this node's part of the data only: by default for a built-in dataset, or a named partition
encoder: null  # for a table of the site's own: the run, or JSON file, whose encoding all sites share
