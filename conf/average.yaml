defaults:
  - topology: two_worlds
  - rule: gcr
  - attack: alie
  - vectors: gaussian
  - common
  - _self_
  - override hydra/job_logging: none

command: average

# The paper's network.
_size:
  nodes: 64
  cross_links: 16
byzantine: 3

dim: 5
rounds: 100
dtype: float64  # or float32
gossip:
  step_size: auto  # or theorem, or a number
  link_loss: 0.0
  kernel: auto  # or dense, sparse
  bits: null  # exact messages; or 8, 4, 2

log_every: 1
checkpoint_every: 1000  # 0: at the end only

device: auto
threads: null  # PyTorch's default
