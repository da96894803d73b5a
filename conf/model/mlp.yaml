_target_: torchgossip.models.mlp
hidden: 64  # or a list of widths
