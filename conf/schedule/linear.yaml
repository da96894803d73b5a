_target_: torchgossip.schedules.Linear
horizon: null  # the rounds of the run's first launch
warmup: 0
final: 0.01  # a share of the full rate
