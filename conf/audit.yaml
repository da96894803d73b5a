# Every other setting is one of train's.
audit:
  rules: null  # options or module.Class, such as '[gcr,krum,my_rule.SoftTrimming]'; null: rule=…, or else a shortlist
  seeds: null  # each rule's worst attack is repeated on this many, from seed on; null: 3, or 1 if quick
  quick: false  # about a third of the runs, for costly models
  jobs: null  # runs at a time; null: one per core, or 1 on a GPU
