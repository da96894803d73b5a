_target_: torchgossip.data.npz
path: ???
test_fraction: 0.2
standardise: true
lazy: null  # above 1 GiB
