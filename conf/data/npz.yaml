_target_: torchgossip.data.npz
path: ???
test_fraction: 0.2
standardise: true
lazy: null  # above 1 GiB
group: null  # the array of sites, for partition=by_group
task: null  # classification or regression; by default, the targets' type decides
