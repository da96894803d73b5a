"""From a table to tensors. Importing this loads pandas, so it is imported where it is needed."""

from torchgossip.data.tabular._encoder import TableEncoder
from torchgossip.data.tabular._loading import TableLoader
from torchgossip.data.tabular._options import Options, listed
from torchgossip.data.tabular._samples import Roles

__all__ = ["Options", "Roles", "TableEncoder", "TableLoader", "listed"]
