_target_: torchgossip.data.image_folder
root: ???
size: 32
test_fraction: 0.2

# Told from the folder, unless set.
layout: null  # what the folders at each depth are: class, site/class, class/site
table: null  # of paths and labels, in place of folders for the classes
target: null  # its column of labels
group: null  # its column of sites, for partition=by_group
together: null  # its column such as the patient, whose images stay on one side
task: null  # classification, regression or multi_label
levels: null  # black and white in images of 16 bits or floats: [0,4095]
