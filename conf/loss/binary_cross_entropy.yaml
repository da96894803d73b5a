_target_: torchgossip.losses.binary_cross_entropy
pos_weight: null  # scales the loss of the ones: a number, or one per label
