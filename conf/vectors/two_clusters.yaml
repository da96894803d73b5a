_target_: torchgossip.data.two_clusters
separation: 10.0
