_target_: torchgossip.attacks.FOE
scale: null  # the strongest that the rule lets through
sign: 1
