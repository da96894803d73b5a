# @package _global_
# Five rules and the isolated baseline on the digits, under two attacks.
rounds: 100
eval_every: 20
log_every: 5
checkpoint_every: 0

hydra:
  mode: MULTIRUN
  sweep:
    dir: multirun/quick
  sweeper:
    params:
      rule: plain,isolated,gcr,local_clipping,trimming,median
      attack: alie,foe_negative
      byzantine: 0,3,6
      seed: 0,1
