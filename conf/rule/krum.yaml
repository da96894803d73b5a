_target_: torchgossip.rules.Krum
assumed_byzantine: null  # the true counts
