_target_: torchgossip.attacks.Dissensus
scale: null  # the strongest that the rule lets through
