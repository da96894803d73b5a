_target_: torchgossip.data.fortunes
root: /usr/share/games/fortunes  # where Debian's package puts them
topics: [computers, politics, science, love, food, law]
most: 400  # texts of each topic
test_fraction: 0.3
