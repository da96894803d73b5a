"""From a table to tensors. Importing this loads pandas, so it is imported where it is needed."""

from torchgossip.data.tabular._encoder import TableEncoder
from torchgossip.data.tabular._features import OneHot, Scaled
from torchgossip.data.tabular._listing import cells, listing
from torchgossip.data.tabular._loading import TableLoader
from torchgossip.data.tabular._options import Options, listed
from torchgossip.data.tabular._samples import Roles
from torchgossip.data.tabular._target import TASKS

__all__ = ["TASKS", "OneHot", "Options", "Roles", "Scaled", "TableEncoder", "TableLoader", "cells", "listed", "listing"]
