_target_: torchgossip.data.image_folder
root: ???
size: 32
test_fraction: 0.2
