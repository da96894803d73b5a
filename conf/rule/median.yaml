_target_: torchgossip.rules.Median
assumed_byzantine: null  # the true counts
