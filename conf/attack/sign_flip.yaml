_target_: torchgossip.attacks.SignFlip
scale: 1.0  # null for the strongest that the rule lets through
