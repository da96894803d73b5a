"""The dataset behind `image_folder`. It has a module of its own, because importing torchvision is slow."""

from pathlib import Path
from typing import Any

from torchvision.datasets import ImageFolder, folder

from torchgossip.data.encoders import as_pictures
from torchgossip.support import checks


class VisibleImages(ImageFolder):
    """torchvision's `ImageFolder`, without the hidden files and folders that systems and notebooks leave."""

    classes: list[str]
    samples: list[tuple[str, int]]

    def __init__(self, root: Path, transform: Any) -> None:
        try:
            super().__init__(root, transform, loader=_read, is_valid_file=_is_image)
        except (OSError, ValueError) as error:
            raise ValueError(
                f"Cannot read images from {root}: {error} Give it one folder of images per class."
            ) from error

    def number_by(self, classes: list[str], whose: str) -> None:
        own = self.classes
        if unknown := sorted(set(own) - set(classes)):
            raise ValueError(f"{self.root} has classes that {whose} lacks: {checks.some(unknown)}. Remove them.")
        self.classes, self.class_to_idx = list(classes), {name: i for i, name in enumerate(classes)}
        self.imgs = self.samples = [(path, self.class_to_idx[own[label]]) for path, label in self.samples]
        self.targets = [label for _, label in self.samples]

    def find_classes(self, directory: str | Path) -> tuple[list[str], dict[str, int]]:
        classes = class_names(Path(directory))
        return classes, {name: i for i, name in enumerate(classes)}


def class_names(root: Path) -> list[str]:
    return sorted(path.name for path in root.iterdir() if path.is_dir() and not path.name.startswith((".", "__")))


def _is_image(path: str) -> bool:
    return folder.is_image_file(path) and not Path(path).name.startswith(".")


def _read(path: str) -> Any:
    return as_pictures(path)[0]
