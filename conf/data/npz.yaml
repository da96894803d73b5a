_target_: torchgossip.data.npz
path: ???
test_fraction: 0.2
standardise: true
lazy: null  # above 1 GiB
group: null  # the array of sites, for partition=by_group
task: null  # classification or regression; by default, the targets' type decides
together: null  # an array such as the patient, whose samples stay on one side
latest: null  # an array of dates, to hold out the latest samples
