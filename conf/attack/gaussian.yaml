_target_: torchgossip.attacks.Gaussian
scale: null  # the strongest that the rule lets through
