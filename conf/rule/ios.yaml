_target_: torchgossip.rules.IOS
assumed_byzantine: null  # the true counts
