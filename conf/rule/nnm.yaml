_target_: torchgossip.rules.NNM
assumed_byzantine: null  # the true counts
rule:
  _target_: torchgossip.rules.GeometricMedian
