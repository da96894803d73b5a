_target_: torchgossip.rules.EdgeClipping
assumed_byzantine: null  # the true counts
threshold: 1.0  # or a list: one per edge, or per directed edge
decay: 1.0  # per round
