# @package _global_
# A scenario for the audit: three sites fine-tune a small text model with LoRA, and each has one Byzantine neighbour.
defaults:
  - override /topology: complete
  - override /rule: advised
  - override /data: fortunes
  - override /model: pretrained
  - override /loss: logit_adjusted
  - override /optimizer: adamw

_size:
  nodes: 3
byzantine: 1
partition:
  alpha: 1.0
model:
  name: sentence-transformers/all-MiniLM-L6-v2
  lora: 8
  max_length: 24
optimizer:
  lr: 0.003
rounds: 12
local_steps: 5
batch_size: 16
eval_every: 0
checkpoint_every: 0
