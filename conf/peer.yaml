defaults:
  - train
  - _self_
  - override rule: advised
  - override attack: none

command: peer

roster: ???
name: ???  # this node's, in the roster
key: null  # NAME.key, beside the roster
listen: null  # host:port to bind in place of the roster's address, or a port to bind on every address
proxy: null  # host:port of an HTTP proxy to dial out through, with any TORCHGOSSIP_PROXY_USER and …_PASSWORD
check: false  # train nothing: meet the neighbours, compare, and measure the links
deadline: 30.0  # the most seconds that a round waits while there is a quorum
grace: null  # seconds for the last `byzantine` neighbours; by default a tenth of the deadline
quorum: null  # neighbours without which no round ends; by default half of them. 0 goes on alone
patience: null  # seconds without a quorum until the node saves and stops; by default 20 deadlines
exclude: []  # neighbours that this site leaves out, such as '[Bern]'. It may change at a resume
settle: 0  # further rounds at the end, without local steps and with exact messages
secret: false  # draw batches and dropout from a secret of this site, not from the shared seed
byzantine: 1  # how many neighbours the rule assumes to be Byzantine
shard: null  # train on this node's part of the data only: by default for a built-in dataset, or a named partition
