_target_: torchgossip.attacks.Silent
