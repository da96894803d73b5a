"""Results as pages and as JSON."""

import json
import math
from importlib import resources
from typing import Any


def page(package: str, **values: Any) -> str:
    """The package's `page.html`, filled in. Every value is escaped, so users' text stays text."""
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(resources.files(package).joinpath("page.html").read_text("utf-8")).render(values)


def strict(value: Any) -> Any:
    """With None for each number that JSON cannot hold."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [*map(strict, value)]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(value: Any) -> str:
    return json.dumps(strict(value), indent=2, allow_nan=False) + "\n"
