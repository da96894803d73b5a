command: train
byzantine: 1
weights: unit
seed: 0
rounds: 3
local_steps: 1
batch_size: 16
max_grad_norm: null
executor: auto
eval_every: 25
eval_batch_size: 512
log_every: 1
checkpoint_every: 0
device: auto
threads: 1
timeout: 300
topology:
  _target_: torchgossip.topologies.complete
  nodes: 4
rule:
  _target_: torchgossip.rules.LocalClipping
  assumed_byzantine: null
attack:
  _target_: torchgossip.attacks.ALIE
  scale: null
data:
  _target_: torchgossip.data.digits
partition:
  _target_: torchgossip.partitions.dirichlet
  alpha: 0.5
model:
  _target_: plugins.Net
  width: 2
loss:
  _target_: torchgossip.losses.auto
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
