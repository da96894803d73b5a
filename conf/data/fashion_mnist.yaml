_target_: torchgossip.data.fashion_mnist
root: datasets  # or a plain folder of the four IDX files
download: true
