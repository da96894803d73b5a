_target_: torchgossip.data.table
path: ???  # CSV, TSV, Parquet or xlsx
target: ???
group: null  # the column of sites, for partition=by_group
drop: null  # columns to leave out: [id,name]
test_fraction: 0.2
clip: 10.0  # standard deviations, or null

# Told from the file, unless set.
task: null  # classification or regression
categorical: null
numeric: null
missing: null  # further marks of a gap: [-999,unknown]
separator: null
decimal: null  # point or comma
encoding: null
header: null  # its row, or 0 for none
sheet: null
day_first: null
