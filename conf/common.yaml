byzantine: 2  # Byzantine neighbours per node: one count, or a list with one per node
weights: unit  # or metropolis
seed: 0

# The size that topologies have unless it is overridden.
_size:
  nodes: 32
  cross_links: 8

hydra:
  # Hydra writes its files before a launch can be refused, so a run saves its own config.
  output_subdir: null
  hydra_logging:
    loggers:
      matplotlib:
        level: WARNING
      httpx:  # the hub's client would log every request
        level: WARNING
      httpx2:
        level: WARNING
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}_${now:%f}
  # The same sweep gets the same folders, so that running it again does only the missing work.
  sweep:
    dir: multirun/${hydra.job.name}
    subdir: ${folder_name:${hydra.job.override_dirname}}
  callbacks:
    sweep:
      _target_: torchgossip.cli._sweeps.SweepCallback
  help:
    template: |
      torchgossip ${command} [group=option] [key=value] [--multirun]

      == Groups ==
      $APP_CONFIG_GROUPS
      == Settings ==
      $CONFIG
      Hydra's own flags: torchgossip ${command} --hydra-help
