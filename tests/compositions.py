"""Half of a short command's time goes to Hydra merging the same files. The tests have it do so once for each choice."""

import copy
import dataclasses

from hydra._internal import config_loader_impl
from hydra._internal.config_loader_impl import ConfigLoaderImpl

_PACKAGED = {"hydra", "main", "schema"}  # a test may rewrite the files of any other provider


def remember():
    """Overrides of values are still parsed, applied and refused by Hydra itself."""
    list_files, merge = config_loader_impl.create_defaults_list, ConfigLoaderImpl._compose_config_from_defaults_list
    lists, merged = {}, {}

    def sources(repo):
        found = repo.get_sources()
        return tuple(source.path for source in found) if {source.provider for source in found} <= _PACKAGED else None

    def remembered_list(repo, config_name, overrides_list, **options):
        if sources(repo) is None or any(override.is_sweep_override() for override in overrides_list):
            return list_files(repo, config_name, overrides_list, **options)
        choices = [o for o in overrides_list if repo.group_exists(o.key_or_group) and not isinstance(o.value(), dict)]
        key = sources(repo), config_name, *(choice.input_line for choice in choices), *options.items()
        if key not in lists:
            lists[key] = list_files(repo, config_name, choices, **options)
        return dataclasses.replace(lists[key], config_overrides=[o for o in overrides_list if o not in choices])

    def remembered_merge(loader, defaults, repo):
        if sources(repo) is None:
            return merge(loader, defaults, repo)
        if (key := (sources(repo), *((default.config_path, default.package) for default in defaults))) not in merged:
            merged[key] = merge(loader, defaults, repo)
        return copy.deepcopy(merged[key])

    config_loader_impl.create_defaults_list = remembered_list
    ConfigLoaderImpl._compose_config_from_defaults_list = remembered_merge
