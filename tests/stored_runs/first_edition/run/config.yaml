command: train
byzantine: 0
weights: unit
seed: 0
rounds: 3
local_steps: 1
batch_size: 16
max_grad_norm: null
executor: auto
precision: float32
compile: false
collate_fn: null
eval_every: 25
eval_batch_size: 512
log_every: 1
checkpoint_every: 100
device: auto
threads: null
timeout: 300
topology:
  _target_: torchgossip.topologies.file
  path: sites.graphml
  header: null
  symmetrize: false
  encoding: null
  format: null
  columns: null
rule:
  _target_: torchgossip.rules.Plain
  assumed_byzantine: null
attack:
  _target_: null
  scale: null
  around: self
  relative: false
data:
  _target_: torchgossip.data.table
  path: visits.csv
  target: outcome
  group: site
  drop: address
  test_fraction: 0.2
  clip: 10.0
  task: null
  categorical: null
  numeric: null
  missing: null
  separator: null
  decimal: null
  encoding: null
  header: null
  sheet: null
  day_first: null
partition:
  _target_: torchgossip.partitions.by_group
model:
  _target_: torchgossip.models.linear
loss:
  _target_: torchgossip.losses.auto
  weight: null
optimizer:
  _target_: torch.optim.SGD
  lr: 0.2
  momentum: 0.9
  dampening: 0.9
  weight_decay: 0.0
schedule:
  _target_: null
gossip:
  steps: 1
  step_size: auto
  link_loss: 0.0
  kernel: auto
metrics: {}
