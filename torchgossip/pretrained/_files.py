"""A base model's files: finding them by name, and telling them from any others."""

import hashlib
import json
import math
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from torchgossip.support import memory

_SINGLE, _INDEX, _ADAPTER = "model.safetensors", "model.safetensors.index.json", "adapter_config.json"
_TEMPLATES = ("chat_template.jinja", "additional_chat_templates/*.jinja")
# Runs of editions 1 and 2 fetched these, and have all of them in their digest.
_EARLY_FILES = (
    *(_SINGLE, "model-*.safetensors", _INDEX, "config.json", "generation_config.json", "preprocessor_config.json"),
    *("tokenizer.json", "tokenizer_config.json", "special_tokens_map.json", "added_tokens.json"),
    *("vocab.txt", "vocab.json", "merges.txt", "bpe.codes", "*.model"),
)
# All that transformers may read, but the shards, which the index names. No pickle and no code is among them.
_FILES = (
    *(name for name in _EARLY_FILES if name != "model-*.safetensors"),
    *(*_TEMPLATES, _ADAPTER, "processor_config.json", "tokenizer.*.json", "tekken.json", "*.spm", "*.tokenizer"),
    *("dict.txt", "*_vocab.json", "vocab-*.json", "word_*.json", "emoji.json", "byte_maps.json"),
)
_CONVERT = "load it with transformers, call save_pretrained(FOLDER), and give that folder as model.name."


@dataclass(frozen=True)
class Base:
    """`name` is the hub's, with a commit as its `revision`, or else a folder's absolute path.

    Attributes:
        is_early: for a run of edition 1 or 2, which keeps the digest, head, adapters and tokens that it began with.
        stamps: of the files, so that what was loaded from them is loaded again once they change.
        plain_digest: without the chat templates, which decide nothing unless chats are answered.
    """

    name: str
    revision: str | None
    folder: Path
    is_early: bool
    weights: tuple[Path, ...]
    stamps: tuple[Any, ...]
    digest: str = field(default="", compare=False)
    plain_digest: str = field(default="", compare=False)

    def reference(self) -> dict[str, str | None]:
        """What a run stores in place of the weights."""
        return {"name": self.name, "revision": self.revision, "digest": self.digest}

    def with_digest(self, preprocessing: Iterable[str]) -> "Base":
        """Of the config, the weights, and these files, which the tokenizer or the image processor reads."""
        if self.is_early:
            digest = _digest(_matching(self.folder, _EARLY_FILES))
            return replace(self, digest=digest, plain_digest=digest)
        files = [*_matching(self.folder, ["config.json", *preprocessing]), *self.weights]
        return replace(self, digest=_digest(files + _matching(self.folder, _TEMPLATES)), plain_digest=_digest(files))

    def settings(self, name: str) -> dict[str, Any]:
        """What one of its JSON files holds, if it has that."""
        return _settings(self.folder / name)


def locate(name: str | os.PathLike[str], revision: str | None, is_early: bool) -> Base:
    """A folder of that name comes first, as it does in transformers."""
    name, path = str(name), Path(name).expanduser()
    if path.is_dir():
        if revision is not None:
            raise ValueError(f"{name} is a folder, which has no revisions. Remove model.revision.")
        name, folder = str(path.resolve()), path.resolve()
    elif path.exists() or not re.fullmatch(r"\w[\w.-]*(/\w[\w.-]*)?", name):
        raise ValueError(f"There is no folder {name}. Give the folder that holds config.json, or a name from the hub.")
    else:
        folder = _downloaded(name, revision, _EARLY_FILES if is_early else _FILES)
        revision = folder.name
        for _ in range(2):  # the config may name an index, which names the shards
            named = tuple(_weight_names(folder))
            lacking = tuple(file for file in named if not (folder / file).is_file())
            if lacking:
                _downloaded(name, revision, lacking)
    if (folder / _ADAPTER).is_file() and not is_early:
        raise ValueError(
            f"{name} holds an adapter ({_ADAPTER}). To start from it, merge it into its base with peft's "
            "merge_and_unload(), and save that to a new folder. To do without it, give a folder with the base alone."
        )
    weights = tuple(folder / file for file in _weight_names(folder))
    if not weights or not (folder / "config.json").is_file():
        raise ValueError(
            f"{name} lacks config.json or model.safetensors. Other formats are not read, as they can run code. If you "
            f"trust it, {_CONVERT}"
        )
    for file in weights:
        if not file.is_file():
            raise ValueError(f"{name} lacks {file.name!r}, which holds some of its weights. Fetch the model again.")
    return Base(name, revision, folder, is_early, weights, tuple(map(_stamp, (*weights, *_matching(folder, _FILES)))))


def require_room(base: Base) -> None:
    """Refuse weights that cannot be held, from the files' headers alone."""
    from safetensors import SafetensorError, safe_open

    count = 0
    for path in base.weights:
        try:
            with safe_open(path, "pt") as file:
                count += sum(math.prod(file.get_slice(key).get_shape()) for key in file.keys())  # noqa: SIM118
        except SafetensorError as error:
            raise ValueError(f"{path} is damaged ({error}). Delete it, and fetch it again.") from error
    memory.require(4 * count, f"{base.name}, with {count:,} weights,", "Choose a smaller model.")


def _weight_names(folder: Path) -> list[str]:
    """As transformers chooses: the file that the config names, or the single one, or the shards of the index."""
    usual = [name for name in (_SINGLE, _INDEX) if (folder / name).is_file()]
    first = _settings(folder / "config.json").get("transformers_weights") or next(iter(usual), None)
    if first is None:
        return []
    index = _settings(folder / first) if str(first).endswith(".index.json") else {}
    names = sorted({str(name) for name in index.get("weight_map", {first: first}).values()})
    for name in names:
        if not name.endswith((".safetensors", ".safetensors.index.json")) or ".." in name or os.path.isabs(name):
            raise ValueError(
                f"{folder} has weights in {name!r}, and only safetensors within it are read. If you trust it, "
                f"{_CONVERT}"
            )
    return names


def _settings(path: Path) -> dict[str, Any]:
    if not path.is_file():
        return {}
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error}). Delete it, and fetch it again.") from error


@cache
def _downloaded(name: str, revision: str | None, files: tuple[str, ...]) -> Path:
    """Asked once, so that all runs of a process have the same revision. A known commit needs no network."""
    from huggingface_hub import errors, snapshot_download

    def fetch(offline: bool) -> Path:
        return Path(snapshot_download(name, revision=revision, allow_patterns=list(files), local_files_only=offline))

    try:
        if re.fullmatch(r"[0-9a-f]{40}", revision or ""):
            with suppress(OSError):
                folder = fetch(offline=True)
                if _matching(folder, files):
                    return folder
        return fetch(offline=False)
    except errors.GatedRepoError as error:
        raise ValueError(f"{name} is gated. Accept its terms on the hub, and run `hf auth login`.") from error
    except errors.RevisionNotFoundError as error:
        raise ValueError(f"{name} has no revision {revision}. Correct model.revision.") from error
    except (errors.RepositoryNotFoundError, errors.HFValidationError) as error:
        raise ValueError(
            f"There is no folder {name}, and no model of that name on the hub. Correct model.name, which looks like "
            "distilbert/distilbert-base-uncased. For a private model, run `hf auth login`."
        ) from error
    except Exception as error:  # each HTTP library has errors of its own
        if getattr(error, "errno", None):  # the disk's fault
            raise
        incomplete = getattr(error, "snapshot_path", None)  # what the cache lacks may well go unread
        if incomplete and _weight_names(Path(incomplete)):
            return Path(incomplete)
        raise ValueError(
            f"{name} is not a folder or in the cache, and the hub cannot be reached. Check model.name, the network and "
            f"HF_HUB_OFFLINE. Or run `hf download {name} --local-dir FOLDER` elsewhere, and set model.name=FOLDER."
        ) from error


def _matching(folder: Path, patterns: Iterable[str]) -> list[Path]:
    return sorted({path for pattern in patterns for path in folder.glob(pattern) if path.is_file()})


def _stamp(path: Path) -> tuple[Path, int, int, int]:
    status = path.stat()
    return path, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _digest(files: list[Path]) -> str:
    return hashlib.sha256(b"".join(path.name.encode() + _content(_stamp(path)) for path in files)).hexdigest()


@cache
def _content(stamp: tuple[Path, int, int, int]) -> bytes:
    """The size and times only tell the cache when to read the file again."""
    with stamp[0].open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()
