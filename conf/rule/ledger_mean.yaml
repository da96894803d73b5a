_target_: torchgossip.rules.LedgerMean
assumed_byzantine: null  # the true counts
doubt: 0.0  # 0.6 keeps a backdoor out of a long run, for some accuracy
every: null  # rounds between updates of the ledgers; null: by local_steps
