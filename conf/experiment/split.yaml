# @package _global_
# A scenario for the audit: two weakly linked groups, which hold five classes each.
defaults:
  - override /data: fashion_mnist
  - override /partition: label_groups

_size:
  nodes: 26
  cross_links: 4
byzantine: 2
optimizer:
  lr: 0.1
batch_size: 64
eval_every: 0
eval_batch_size: 1000
log_every: 30
checkpoint_every: 0
