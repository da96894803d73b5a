_target_: torchgossip.data.table
path: ???  # CSV, TSV, JSON, JSON Lines, Parquet or xlsx
target: null  # the column to predict. Only a language model needs none
text: null  # the column of texts or chats, or two for pairs, for model=pretrained
answer: null  # the column of what a language model is to reply to each text
group: null  # the column of sites, for partition=by_group
drop: null  # columns to leave out: [id,name]
clip: 10.0  # standard deviations, or null

test_fraction: 0.2  # of each class and site
test_path: null  # a table of your own to test on
together: null  # a column such as the patient, whose rows stay on one side
latest: null  # a column of dates, to hold out the latest rows

# Told from the file, unless set.
task: null  # classification, regression or multi_label
categorical: null
numeric: null
missing: null  # further marks of a gap: [-999,unknown]
separator: null  # none, if each line is one text
quoted: null  # false, if quotation marks are ordinary characters
decimal: null  # point or comma
encoding: null
header: null  # its row, or 0 for none
sheet: null
day_first: null
