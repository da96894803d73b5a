# @package _global_
# A scenario for the audit: four sites with AdamW, all linked, and one Byzantine.
defaults:
  - override /data: fashion_mnist
  - override /topology: complete
  - override /optimizer: adamw
  - override /loss: logit_adjusted

_size:
  nodes: 4
byzantine: 1
partition:
  alpha: 0.5
optimizer:
  lr: 0.001
rounds: 30
local_steps: 10
batch_size: 64
eval_every: 0
eval_batch_size: 1000
checkpoint_every: 0
