"""From a plain config to a finished folder. Each job has `run(config, folder, watcher)`, and needs no Hydra."""
