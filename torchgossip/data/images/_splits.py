"""Folders such as train and validation, at whichever depth they are."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

Folder = tuple[str, ...]  # the names from the root down

HELD_OUT = ("test", "validation")  # in the order in which they are preferred

_KINDS = {"train": "train(ing)?", "test": "test(ing)?", "validation": "val|valid|validate|validation|dev|eval(uation)?"}


class Place(NamedTuple):
    """`kind` is train, test, validation, or other for a folder beside those. `rest` leaves out the split's `folder`."""

    kind: str
    folder: Folder
    rest: Folder


def kind_of(name: str) -> str | None:
    """Of names such as Training, seg_train, testset and val2017."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)
    for kind, pattern in _KINDS.items():
        if any(re.fullmatch(f"({pattern})(set|data|images)?", word.lower()) for word in words):
            return kind
    return None


def places(folders: Iterable[Folder]) -> dict[Folder, Place]:
    """For each folder that holds images."""
    folders = set(folders)
    children: dict[Folder, set[str]] = defaultdict(set)
    for folder in folders:
        for depth, name in enumerate(folder):
            children[folder[:depth]].add(name)
    parents = {parent for parent in children if _holds_splits(parent, children)}
    return {folder: _place(folder, parents, children) for folder in folders}


def _holds_splits(parent: Folder, children: dict[Folder, set[str]]) -> bool:
    """A train among cars and planes is a class, and so is a "bullet train" beside a "test tube"."""
    kinds = {name: kind_of(name) for name in children[parent]}
    named = [name for name, kind in kinds.items() if kind]
    with_folders = {name for name in kinds if (*parent, name) in children}
    if len(named) == len(kinds):
        return len(named) > 1 or bool(with_folders)
    if not any(kinds[name] == "train" for name in with_folders):
        return False
    is_paired = len({kinds[name] for name in named}) > 1 and 2 * len(named) >= len(kinds)
    return is_paired or with_folders <= {*named}


def _place(folder: Folder, parents: set[Folder], children: dict[Folder, set[str]]) -> Place:
    depths = [depth for depth in range(len(folder)) if folder[:depth] in parents]
    if not depths:
        return Place("other" if folder in parents else "train", (), folder)
    depth = max(depths, key=lambda depth: len(children[folder[:depth]]) > 1)  # training_data/test is for testing
    split, below = folder[: depth + 1], folder[depth + 1 :]
    if below and kind_of(below[0]) == kind_of(split[-1]) is not None and len(children[split]) == 1:
        below = below[1:]  # train/train, as an archive unpacks
    return Place(kind_of(split[-1]) or "other", split, folder[:depth] + below)


def chosen(labelled: Iterable[Place]) -> set[Folder]:
    """The folders to test on: beside each folder to train on, the preferred one of those that have labels."""
    held_out = {(place.kind, place.folder) for place in labelled if place.kind in HELD_OUT}
    with_test = {folder[:-1] for kind, folder in held_out if kind == "test"}
    return {folder for kind, folder in held_out if kind == "test" or folder[:-1] not in with_test}
