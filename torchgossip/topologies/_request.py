"""What every reader of graph files is told, and what it reports."""

from dataclasses import dataclass, field


@dataclass
class Request:
    """The user's settings, the file's suffix under any compression, and the warnings that have come up."""

    format: str | None
    suffix: str
    header: bool | None
    columns: tuple[int | str, ...] | None
    symmetrize: bool
    encoding: str | None
    ignored: set[str] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)
