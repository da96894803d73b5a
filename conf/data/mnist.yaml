_target_: torchgossip.data.mnist
root: datasets  # or a plain folder of the four IDX files
download: true
