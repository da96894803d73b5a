_target_: torchgossip.attacks.Greedy
scale: null  # the strongest that the rule lets through
