_target_: torchgossip.rules.UBAR
assumed_byzantine: null  # the true counts
rho: 0.4
alpha: 0.5
