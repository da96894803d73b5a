"""From a table to tensors. Importing this loads pandas, so it is imported where it is needed."""

from torchgossip.data.tabular._encoder import TableEncoder
from torchgossip.data.tabular._loading import Roles, load
from torchgossip.data.tabular._options import Options, listed

__all__ = ["Options", "Roles", "TableEncoder", "listed", "load"]
