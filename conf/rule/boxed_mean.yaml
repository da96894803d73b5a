_target_: torchgossip.rules.BoxedMean
assumed_byzantine: null  # the true counts
