_target_: torchgossip.attacks.Mimic
node: 0
