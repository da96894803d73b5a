# The best that we know of. It may become another in a later release; a stored run keeps the rule that it began with.
_target_: torchgossip.rules.BoxedMean
assumed_byzantine: null  # the true counts
