_target_: torchgossip.data.npy
path: ???  # a .npy file with a row per node
