"""What gives parameters their meaning, and must be the same at two sites for them to mix."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchgossip.peers.transport.channel import LARGEST
from torchgossip.support import layout

Terms = dict[str, str]  # a short text, or "#" and a digest, by the name of the thing

INITIAL = "initial weights"  # compared only between two nodes in round 0
CARRIED = "carries on"  # in place of that, of a node that starts from an earlier run's model
EXCLUDED = "excluded"  # only in the hello to a neighbour that is left out

_LONGEST = 120  # characters of a text
_MOST_NAMED = 4  # differences
_ROOM = LARGEST - 2**10  # bytes of a hello


def terms_of(things: Mapping[str, Any]) -> Terms:
    """Those that are None are left out, and so are not compared. Texts give way to digests if a hello is too small."""
    terms = {str(name): _text(name, thing) for name, thing in things.items() if thing is not None}
    if _size(terms) > _ROOM:
        terms = {name: min(text, digest_of_text(text), key=_size) for name, text in terms.items()}
    if _size(terms) > _ROOM:
        raise ValueError(f"shared has too much to name, with {len(terms):,} things. Put them in one list or dict.")
    return terms


def digest(tensors: Iterable[Tensor]) -> str:
    """By their order, since `torch.compile` and other wrappers change their names."""
    return "#" + layout.digest({str(place): tensor for place, tensor in enumerate(tensors)})


def rough_digest(tensors: Iterable[Tensor]) -> str:
    """Of one projection, to four digits, since two kinds of processor round the same random draws differently."""
    total, start = 0.0, 0
    for part in (part for tensor in tensors for part in tensor.detach().flatten().split(2**20)):
        wave = torch.arange(start, start := start + len(part), dtype=torch.float64, device="cpu").cos_()
        total += float(part.cpu().double() @ wave)
    return digest_of_text(f"{total:.3e}")


def digest_of_text(text: str) -> str:
    return "#" + hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:32]


def difference(ours: Terms, theirs: Terms) -> str:
    """The end of a sentence that starts with the neighbour's name, or nothing. The names in it are ours."""
    differing = [name for name in ours if name in theirs and not _agree(ours[name], theirs[name])]
    if "number of parameters" in differing:
        differing = [name for name in differing if name != "shapes"]
    if len(differing) > 1:  # any other difference may be the cause of this one
        differing = [name for name in differing if name != INITIAL]
    phrases = [name + _values(ours[name], theirs[name]) for name in differing[:_MOST_NAMED]]
    more = f", and in {len(differing) - _MOST_NAMED:,} more things" * (len(differing) > _MOST_NAMED)
    return f"differs from us in its {' and its '.join(phrases)}{more}" if phrases else ""


def _agree(ours: str, theirs: str) -> bool:
    return ours == theirs or ours == digest_of_text(theirs) or theirs == digest_of_text(ours)


def _size(value: Terms | str) -> int:
    return len(json.dumps(value, separators=(",", ":")))


def _values(ours: str, theirs: str) -> str:
    is_readable = all(text.isprintable() and len(text) <= _LONGEST and text[:1] != "#" for text in (ours, theirs))
    return f" ({theirs} there, {ours} here)" if is_readable else ""


def _text(name: str, thing: Any) -> str:
    if isinstance(thing, Tensor):
        return digest([thing])
    try:
        text = thing if isinstance(thing, str) else json.dumps(thing, ensure_ascii=False, sort_keys=True)
    except TypeError:
        raise TypeError(f"shared[{name!r}] must be a tensor, or something that JSON can hold, not {thing!r}.") from None
    return text if len(text) <= _LONGEST else digest_of_text(text)
