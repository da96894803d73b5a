_target_: torchgossip.rules.ClippedGossip
assumed_byzantine: null  # the true counts
