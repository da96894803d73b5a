_target_: torchgossip.rules.Isolated
assumed_byzantine: null  # the true counts
