"""From raw inputs to a model's tensors, and from its outputs to answers. A table's encoder is in `tabular`."""

from typing import Any

from torchgossip.data.encoders._array import ArrayEncoder, padded
from torchgossip.data.encoders._base import Encoder
from torchgossip.data.encoders._decoder import Decoder
from torchgossip.data.encoders._image import ImageEncoder
from torchgossip.data.encoders._pictures import Levels, as_pictures, image_files, is_deep, listed, opened

__all__ = [
    "ArrayEncoder",
    "Decoder",
    "Encoder",
    "ImageEncoder",
    "Levels",
    "as_pictures",
    "from_state_dict",
    "image_files",
    "is_deep",
    "listed",
    "opened",
    "padded",
]


def from_state_dict(state: dict[str, Any]) -> Any:
    """The encoder of whichever kind of data wrote the state."""
    if (kind := state.get("kind", "table")) != "table":
        return {"arrays": ArrayEncoder, "images": ImageEncoder}[kind].from_state_dict(state)
    from torchgossip.data.tabular import TableEncoder

    return TableEncoder.from_state_dict(state)
