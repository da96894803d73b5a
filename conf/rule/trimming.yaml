_target_: torchgossip.rules.Trimming
assumed_byzantine: null  # the true counts
