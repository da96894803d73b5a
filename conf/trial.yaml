defaults:
  - train
  - _self_
  - override topology: complete
  - override rule: advised

command: trial

_size:
  nodes: 8
  cross_links: 2
threads: 1  # of each process

deadline: 30.0  # the most seconds that a round waits while there is a quorum
grace: null  # seconds for the last `byzantine` neighbours; by default a tenth of the deadline
quorum: null  # neighbours without which no round ends; by default half of them. 0 goes on alone
patience: null  # seconds without a quorum until a node saves and stops; by default 20 deadlines
kill_at: null  # the round in which the first honest node is killed
away: 20  # rounds until a killed node is started again
simulate: true  # run the simulator too, for comparison
