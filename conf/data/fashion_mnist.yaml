_target_: torchgossip.data.fashion_mnist
root: datasets  # or a plain folder of the four IDX files
download: true
samples: null  # only this many of the training images
test_samples: null
padding: null  # black pixels on each side
