_target_: torchgossip.rules.Oracle
assumed_byzantine: null  # the true counts
