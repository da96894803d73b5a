_target_: torchgossip.attacks.NonFinite
value: .nan
