defaults:
  - data: table
  - _self_
  - override hydra/job_logging: none

command: encoding

out: ${hydra:runtime.output_dir}/encoder.json

hydra:
  output_subdir: null
  run:
    dir: .
