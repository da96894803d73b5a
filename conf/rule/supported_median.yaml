_target_: torchgossip.rules.SupportedMedian
assumed_byzantine: null  # the true counts
iterations: 30
smoothing: 1.0e-6
