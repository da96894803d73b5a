"""Data for training and for averaging.

Each dataset function returns `(train, test)`, with inputs standardised by the training set. Both have an `encoder`,
which prepares new inputs alike and names the answers.
`gaussian`, `two_clusters` and `npy` return vectors to average.
"""

from torchgossip.data._builtin import cifar10, cifar100, digits, fashion_mnist, mnist
from torchgossip.data._fortunes import fortunes
from torchgossip.data._npz import npz
from torchgossip.data._table import table
from torchgossip.data._vectors import gaussian, npy, two_clusters
from torchgossip.data.encoders import image_files
from torchgossip.data.images import image_folder
from torchgossip.data.splitting import split
from torchgossip.files.edition import using as edition

__all__ = [
    "cifar10",
    "cifar100",
    "digits",
    "edition",
    "fashion_mnist",
    "fortunes",
    "gaussian",
    "image_files",
    "image_folder",
    "mnist",
    "npy",
    "npz",
    "split",
    "table",
    "two_clusters",
]
