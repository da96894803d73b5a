"""Reading what a rule or an attack declares about itself."""

from functools import cache


def holds(part: object, name: str, *methods: str) -> bool:
    """Whether the declaration `name` still speaks for `part`.

    A declaration describes the `methods` that were defined when it was made. A subclass that redefines one of
    them must repeat it, or `columnwise = True` in a parent would cut a child's whole-vector direction to pieces.
    """
    return name in vars(part) or _is_current(type(part), name, methods)  # type: ignore[arg-type]


@cache
def _is_current(kind: type, name: str, methods: tuple[str, ...]) -> bool:
    nearest = next(own for own in map(vars, kind.__mro__) if any(key in own for key in (name, *methods)))
    return name in nearest
