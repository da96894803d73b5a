# @package _global_
# A scenario for the audit: three sites fine-tune all weights of a ResNet, and each has one Byzantine neighbour.
defaults:
  - override /topology: complete
  - override /rule: advised
  - override /data: fashion_mnist
  - override /model: pretrained
  - override /loss: logit_adjusted
  - override /optimizer: adamw

_size:
  nodes: 3
byzantine: 1
partition:
  alpha: 1.0
data:
  samples: 4000
  test_samples: 1000
  padding: 2
model:
  name: timm/resnet18.a1_in1k
  image_size: 32
optimizer:
  lr: 0.001
  fused: true
rounds: 12
local_steps: 5
batch_size: 16
eval_every: 0
checkpoint_every: 0
