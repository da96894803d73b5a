defaults:
  - train
  - _self_
  - override topology: complete
  - override rule: local_clipping

command: trial

_size:
  nodes: 8
  cross_links: 2
threads: 1  # of each process

deadline: 30.0  # the most seconds that a round waits
grace: null  # seconds for the last `byzantine` neighbours; by default a tenth of the deadline
kill_at: null  # the round in which the first honest node is killed
away: 20  # rounds until a killed node is started again
simulate: true  # run the simulator too, for comparison
