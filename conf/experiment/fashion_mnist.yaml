# @package _global_
# Thirteen rules under the paper's attacks and negative FOE.
defaults:
  - override /data: fashion_mnist

_size:
  nodes: 26
  cross_links: 8
partition:
  alpha: 1.0
optimizer:
  lr: 0.1
batch_size: 64
eval_every: 75
log_every: 10
checkpoint_every: 0

hydra:
  mode: MULTIRUN
  sweep:
    dir: multirun/fashion_mnist
  sweeper:
    params:
      seed: 0
      byzantine: 0,2,4,6
      rule: >-
        plain,isolated,oracle,edge_clipping,gcr,local_clipping,trimming,
        clipped_gossip,ios,median,trimmed_mean,geometric_median,krum
      attack: alie,foe,foe_negative,dissensus,spectral
