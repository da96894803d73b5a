_target_: torchgossip.attacks.Spectral
scale: null  # the strongest that the rule lets through
