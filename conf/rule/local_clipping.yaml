_target_: torchgossip.rules.LocalClipping
assumed_byzantine: null  # the true counts
