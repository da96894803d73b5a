_target_: torchgossip.attacks.Drift
scale: null  # the strongest that the rule lets through
around: best  # self, mean or neighbour; best or any to choose
relative: false  # true: scale is in distances to honest neighbours
shape: null  # length, as null; coordinate, both or any
