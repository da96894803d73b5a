_target_: torchgossip.rules.GCR
assumed_byzantine: null  # the true counts
oracle: false
simplified: false
