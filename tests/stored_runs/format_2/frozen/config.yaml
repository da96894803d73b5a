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
  _target_: torchgossip.topologies.ring
  nodes: 3
rule:
  _target_: torchgossip.rules.Plain
  assumed_byzantine: null
attack:
  _target_: null
  scale: null
  around: self
  relative: false
data:
  _target_: torchgossip.data.digits
partition:
  _target_: torchgossip.partitions.dirichlet
  alpha: 0.5
model:
  _target_: adapted.Adapted
loss:
  _target_: torchgossip.losses.auto
  weight: null
optimizer:
  _target_: torch.optim.Adam
  lr: 0.003
  betas:
  - 0.9
  - 0.999
  weight_decay: 0.0
schedule:
  _target_: null
gossip:
  steps: 1
  step_size: auto
  link_loss: 0.0
  kernel: auto
metrics: {}
data_edition: 2
