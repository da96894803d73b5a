"""From a folder of images to datasets."""

from torchgossip.data.images._loading import image_folder

__all__ = ["image_folder"]
