_target_: torchgossip.rules.CAF
assumed_byzantine: null  # the true counts
