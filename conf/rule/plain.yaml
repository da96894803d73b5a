_target_: torchgossip.rules.Plain
assumed_byzantine: null  # the true counts
