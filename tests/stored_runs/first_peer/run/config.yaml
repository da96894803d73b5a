command: train
byzantine: 0
weights: unit
seed: 0
rounds: 4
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
threads: 1
timeout: 300
topology:
  _target_: roster
rule:
  _target_: torchgossip.rules.LocalClipping
  assumed_byzantine: null
attack:
  _target_: null
data:
  _target_: torchgossip.data.digits
partition:
  _target_: torchgossip.partitions.dirichlet
  alpha: 0.5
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
  _target_: torchgossip.schedules.Cosine
  horizon: 4
  warmup: 0
  final: 0.01
gossip:
  steps: 1
  step_size: auto
  link_loss: 0.0
  kernel: auto
metrics: {}
node: a
shard: true
