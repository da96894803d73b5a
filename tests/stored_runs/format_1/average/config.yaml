command: average
byzantine: 1
weights: unit
seed: 0
dim: 5
rounds: 3
dtype: float64
log_every: 1
checkpoint_every: 0
device: auto
threads: 1
topology:
  _target_: torchgossip.topologies.complete
  nodes: 12
rule:
  _target_: torchgossip.rules.GCR
  assumed_byzantine: null
  oracle: false
  simplified: false
attack:
  _target_: torchgossip.attacks.Greedy
  scale: null
vectors:
  _target_: torchgossip.data.gaussian
gossip:
  step_size: auto
  link_loss: 0.0
  kernel: auto
