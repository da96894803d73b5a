# @package _global_
# A scenario for the audit: six honest neighbours and one Byzantine.
defaults:
  - override /data: fashion_mnist
  - override /topology: random_regular

_size:
  nodes: 26
topology:
  degree: 6
byzantine: 1
partition:
  alpha: 1.0
optimizer:
  lr: 0.1
batch_size: 64
eval_every: 0
eval_batch_size: 1000
log_every: 30
checkpoint_every: 0
