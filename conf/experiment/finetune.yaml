# @package _global_
# Four sites fine-tune a ResNet on the digits with LoRA, each under attack by one neighbour. It downloads only the model.
defaults:
  - override /topology: complete
  - override /rule: advised
  - override /model: pretrained
  - override /loss: logit_adjusted
  - override /optimizer: adamw

_size:
  nodes: 4
byzantine: 1
partition:
  alpha: 1.0
model:
  name: timm/resnet18.a1_in1k
  lora: 4
  image_size: 32
rounds: 15
local_steps: 4
eval_every: 15
