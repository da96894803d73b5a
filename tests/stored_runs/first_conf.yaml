# The files of conf/ as release 0.1.0 had them. Like the runs beside it, it never changes.
attack/alie: {_target_: torchgossip.attacks.ALIE, scale: null}
attack/dissensus: {_target_: torchgossip.attacks.Dissensus, scale: null}
attack/foe: {_target_: torchgossip.attacks.FOE, scale: null, sign: 1}
attack/foe_negative: {_target_: torchgossip.attacks.FOE, scale: null, sign: -1}
attack/gaussian: {_target_: torchgossip.attacks.Gaussian, scale: null}
attack/greedy: {_target_: torchgossip.attacks.Greedy, scale: null}
attack/mimic: {_target_: torchgossip.attacks.Mimic, node: 0}
attack/non_finite: {_target_: torchgossip.attacks.NonFinite, value: .nan}
attack/none: {_target_: null, scale: null}
attack/sign_flip: {_target_: torchgossip.attacks.SignFlip, scale: 1.0}
attack/spectral: {_target_: torchgossip.attacks.Spectral, scale: null}
average:
  defaults:
  - {topology: two_worlds}
  - {rule: gcr}
  - {attack: alie}
  - {vectors: gaussian}
  - common
  - _self_
  - {override hydra/job_logging: none}
  command: average
  _size: {nodes: 64, cross_links: 16}
  byzantine: 3
  dim: 5
  rounds: 100
  dtype: float64
  gossip: {step_size: auto, link_loss: 0.0, kernel: auto}
  log_every: 1
  checkpoint_every: 1000
  device: auto
  threads: null
common:
  byzantine: 2
  weights: unit
  seed: 0
  _size: {nodes: 32, cross_links: 8}
data/cifar10: {_target_: torchgossip.data.cifar10, root: datasets, download: true, augment: true}
data/cifar100: {_target_: torchgossip.data.cifar100, root: datasets, download: true, augment: true}
data/digits: {_target_: torchgossip.data.digits}
data/fashion_mnist: {_target_: torchgossip.data.fashion_mnist, root: datasets, download: true}
data/image_folder: {_target_: torchgossip.data.image_folder, root: '???', size: 32, test_fraction: 0.2}
data/mnist: {_target_: torchgossip.data.mnist, root: datasets, download: true}
data/npz: {_target_: torchgossip.data.npz, path: '???', test_fraction: 0.2, standardise: true, lazy: null}
loss/auto: {_target_: torchgossip.losses.auto}
loss/cross_entropy: {_target_: torchgossip.losses.cross_entropy}
loss/mse: {_target_: torchgossip.losses.mse}
model/cnn: {_target_: torchgossip.models.cnn, channels: 16}
model/linear: {_target_: torchgossip.models.linear}
model/mlp: {_target_: torchgossip.models.mlp, hidden: 64}
model/resnet: {_target_: torchgossip.models.resnet, depth: 18}
optimizer/adam:
  _target_: torch.optim.Adam
  lr: 0.003
  betas: [0.9, 0.999]
  weight_decay: 0.0
optimizer/adamw:
  _target_: torch.optim.AdamW
  lr: 0.003
  betas: [0.9, 0.999]
  weight_decay: 0.01
optimizer/sgd: {_target_: torch.optim.SGD, lr: 0.2, momentum: 0.9, dampening: 0.9, weight_decay: 0.0}
partition/dirichlet: {_target_: torchgossip.partitions.dirichlet, alpha: 0.5}
partition/iid: {_target_: torchgossip.partitions.iid}
partition/label_shards: {_target_: torchgossip.partitions.label_shards, shards_per_node: 2}
rule/clipped_gossip: {_target_: torchgossip.rules.ClippedGossip, assumed_byzantine: null}
rule/edge_clipping: {_target_: torchgossip.rules.EdgeClipping, assumed_byzantine: null, threshold: 1.0, decay: 1.0}
rule/gcr: {_target_: torchgossip.rules.GCR, assumed_byzantine: null, oracle: false, simplified: false}
rule/geometric_median: {_target_: torchgossip.rules.GeometricMedian, assumed_byzantine: null, iterations: 30, smoothing: 1.0e-06}
rule/ios: {_target_: torchgossip.rules.IOS, assumed_byzantine: null}
rule/isolated: {_target_: torchgossip.rules.Isolated, assumed_byzantine: null}
rule/krum: {_target_: torchgossip.rules.Krum, assumed_byzantine: null}
rule/local_clipping: {_target_: torchgossip.rules.LocalClipping, assumed_byzantine: null}
rule/median: {_target_: torchgossip.rules.Median, assumed_byzantine: null}
rule/oracle: {_target_: torchgossip.rules.Oracle, assumed_byzantine: null}
rule/plain: {_target_: torchgossip.rules.Plain, assumed_byzantine: null}
rule/trimmed_mean: {_target_: torchgossip.rules.TrimmedMean, assumed_byzantine: null}
rule/trimming: {_target_: torchgossip.rules.Trimming, assumed_byzantine: null}
schedule/cosine: {_target_: torchgossip.schedules.Cosine, horizon: null, warmup: 0, final: 0.01}
schedule/linear: {_target_: torchgossip.schedules.Linear, horizon: null, warmup: 0, final: 0.01}
schedule/none: {_target_: null}
topology/complete: {_target_: torchgossip.topologies.complete, nodes: '${_size.nodes}'}
topology/erdos_renyi: {_target_: torchgossip.topologies.erdos_renyi, nodes: '${_size.nodes}', p: 0.5, seed: null}
topology/file: {_target_: torchgossip.topologies.file, path: '???', header: null, symmetrize: false, encoding: null}
topology/random_geometric: {_target_: torchgossip.topologies.random_geometric, nodes: '${_size.nodes}', radius: 0.6, seed: null}
topology/random_regular: {_target_: torchgossip.topologies.random_regular, nodes: '${_size.nodes}', degree: 16, seed: null}
topology/ring: {_target_: torchgossip.topologies.ring, nodes: '${_size.nodes}'}
topology/small_world: {_target_: torchgossip.topologies.small_world, nodes: '${_size.nodes}', degree: 16, p: 0.1, seed: null}
topology/star: {_target_: torchgossip.topologies.star, nodes: '${_size.nodes}'}
topology/torus: {_target_: torchgossip.topologies.torus, rows: 6, columns: null}
topology/two_worlds: {_target_: torchgossip.topologies.two_worlds, nodes: '${_size.nodes}', cross_links: '${_size.cross_links}'}
train:
  defaults:
  - {topology: two_worlds}
  - {rule: gcr}
  - {attack: alie}
  - {data: digits}
  - {partition: dirichlet}
  - {model: mlp}
  - {loss: auto}
  - {optimizer: sgd}
  - {schedule: none}
  - common
  - _self_
  - {experiment: null}
  - {override hydra/job_logging: none}
  command: train
  rounds: 300
  local_steps: 1
  batch_size: 16
  max_grad_norm: null
  gossip: {steps: 1, step_size: auto, link_loss: 0.0, kernel: auto}
  executor: auto
  metrics: {}
  eval_every: 25
  eval_batch_size: 512
  log_every: 1
  checkpoint_every: 100
  device: auto
  threads: null
  timeout: 300
vectors/file: {_target_: torchgossip.data.npy, path: '???'}
vectors/gaussian: {_target_: torchgossip.data.gaussian}
vectors/two_clusters: {_target_: torchgossip.data.two_clusters, separation: 10.0}
