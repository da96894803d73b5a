_target_: torchgossip.rules.Bucketing
assumed_byzantine: null  # the true counts
size: 2
rule:
  _target_: torchgossip.rules.GeometricMedian
