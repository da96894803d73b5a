_target_: torchgossip.rules.MultiKrum
assumed_byzantine: null  # the true counts
