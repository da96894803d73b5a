defaults:
  - topology: two_worlds
  - rule: gcr
  - attack: alie
  - data: digits
  - partition: dirichlet
  - model: mlp
  - loss: auto
  - optimizer: sgd
  - schedule: none
  - common
  - _self_
  - experiment: null
  - override hydra/job_logging: none

command: train

rounds: 300
local_steps: 1
batch_size: 16
max_grad_norm: null  # clips each node's gradient
gossip:
  steps: 1
  step_size: auto  # or theorem, or a number
  link_loss: 0.0
  kernel: auto  # or dense, sparse
  bits: null  # exact messages; or 8, 4, 2
  by_size: null  # true: a node with more samples than its neighbours moves less towards them
executor: auto  # or vmap, loop
precision: float32  # or bf16, for the local steps
compile: false  # the local steps, through torch.compile
collate_fn: null  # module.function, which makes a batch from a list of samples
encoder: null  # the encoding that all sites share: the file of `torchgossip encoding`, or a run or an export
init: null  # start from the model and the encoding of this run, checkpoint or export
personal: false  # each node also trains alone, and keeps the best of that, the shared model, and the shared one tuned
privacy:
  epsilon: null  # the budget for one row, which makes the local steps those of DP-SGD. In a list, one for each node
  delta: null  # 1e-5, or a tenth of one over the node's rows if that is less
  clip: null  # the most norm that one row's gradient keeps; null: 1
  rounds: null  # that the budget is spread over; null: those of the first launch

metrics: {}  # +metrics.NAME=module.function
score: null  # what the audit and report rank by: accuracy, balanced_accuracy, auroc, perplexity, loss, or a metric
eval_every: 25  # 0: at the end only
eval_batch_size: 512
log_every: 1
checkpoint_every: 100  # 0: at the end only

device: auto
threads: null  # PyTorch's default
timeout: 300  # seconds that a rank waits for the others
