defaults:
  - topology: two_worlds
  - common
  - _self_
  - override hydra/job_logging: none

command: inspect

json: false  # also --json
picture: ${hydra:runtime.output_dir}/network.png  # null: none
