"""From raw inputs to a model's tensors, and from its outputs to answers. A table's encoder is in `tabular`."""

from typing import Any

from torchgossip.data.encoders._array import ArrayEncoder, padded
from torchgossip.data.encoders._base import Encoder
from torchgossip.data.encoders._decoder import Decoder
from torchgossip.data.encoders._image import ImageEncoder, as_pictures, listed

__all__ = ["ArrayEncoder", "Decoder", "Encoder", "ImageEncoder", "as_pictures", "from_state_dict", "listed", "padded"]


def from_state_dict(state: dict[str, Any]) -> Any:
    """The encoder of whichever kind of data wrote the state."""
    if (kind := state.get("kind", "table")) != "table":
        return {"arrays": ArrayEncoder, "images": ImageEncoder}[kind].from_state_dict(state)
    from torchgossip.data.tabular import TableEncoder

    return TableEncoder.from_state_dict(state)
