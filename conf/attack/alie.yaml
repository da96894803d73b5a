_target_: torchgossip.attacks.ALIE
scale: null  # the strongest that the rule lets through
