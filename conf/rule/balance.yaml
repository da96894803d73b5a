_target_: torchgossip.rules.BALANCE
assumed_byzantine: null  # the true counts
gamma: 0.3
kappa: 1.0
alpha: 0.5
horizon: null  # the rounds of the run's first launch
