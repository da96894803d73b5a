_target_: torchgossip.rules.TrimmedMean
assumed_byzantine: null  # the true counts
