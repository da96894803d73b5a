# @package _global_
# A scenario for the audit: a well-connected network, with Byzantine neighbours at half of what the GCR tolerates.
defaults:
  - override /data: fashion_mnist

_size:
  nodes: 26
  cross_links: 8
byzantine: 4
partition:
  alpha: 1.0
optimizer:
  lr: 0.1
batch_size: 64
eval_every: 0
eval_batch_size: 1000
log_every: 30
checkpoint_every: 0
