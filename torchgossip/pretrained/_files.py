"""A base model's files: finding them by name, and telling them from any others."""

import hashlib
import math
import os
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from torchgossip.support import memory

_WEIGHTS = ("model.safetensors", "model-*.safetensors")
# No pickle and no code is among them.
_FILES = (
    *_WEIGHTS,
    *("model.safetensors.index.json", "config.json", "generation_config.json", "preprocessor_config.json"),
    *("tokenizer.json", "tokenizer_config.json", "special_tokens_map.json", "added_tokens.json"),
    *("vocab.txt", "vocab.json", "merges.txt", "bpe.codes", "*.model"),
)


@dataclass(frozen=True)
class Base:
    """`name` is the hub's, with a commit as its `revision`, or else a folder's absolute path."""

    name: str
    revision: str | None
    digest: str
    folder: Path

    def reference(self) -> dict[str, str | None]:
        """What a run stores in place of the weights."""
        return {"name": self.name, "revision": self.revision, "digest": self.digest}


def locate(name: str | os.PathLike[str], revision: str | None) -> Base:
    """A folder of that name comes first, as it does in transformers."""
    name, path = str(name), Path(name).expanduser()
    if path.is_dir():
        if revision is not None:
            raise ValueError(f"{name} is a folder, which has no revisions. Remove model.revision.")
        name, folder = str(path.resolve()), path.resolve()
    elif path.exists() or not re.fullmatch(r"\w[\w.-]*(/\w[\w.-]*)?", name):
        raise ValueError(f"There is no folder {name}. Give the folder that holds config.json, or a name from the hub.")
    else:
        folder = _downloaded(name, revision)
        revision = folder.name
    if not _matching(folder, _WEIGHTS) or not (folder / "config.json").is_file():
        raise ValueError(
            f"{name} lacks config.json or model.safetensors. Other formats are not read, as they can run code. If you "
            "trust it, load it with transformers, call save_pretrained(FOLDER), and give that folder as model.name."
        )
    stamps = [(file, file.stat()) for file in _matching(folder, _FILES)]
    return Base(name, revision, _digest(*((f, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for f, s in stamps)), folder)


def require_room(base: Base) -> None:
    """Refuse weights that cannot be held, from the files' headers alone."""
    from safetensors import SafetensorError, safe_open

    count = 0
    for path in _matching(base.folder, _WEIGHTS):
        try:
            with safe_open(path, "pt") as file:
                count += sum(math.prod(file.get_slice(key).get_shape()) for key in file.keys())  # noqa: SIM118
        except SafetensorError as error:
            raise ValueError(f"{path} is damaged ({error}). Delete it, and fetch it again.") from error
    memory.require(4 * count, f"{base.name}, with {count:,} weights,", "Choose a smaller model.")


@cache
def _downloaded(name: str, revision: str | None) -> Path:
    """Asked once, so that all runs of a process have the same revision. A known commit needs no network."""
    from huggingface_hub import errors, snapshot_download

    def fetch(offline: bool) -> Path:
        return Path(snapshot_download(name, revision=revision, allow_patterns=list(_FILES), local_files_only=offline))

    try:
        if re.fullmatch(r"[0-9a-f]{40}", revision or ""):
            try:
                return fetch(offline=True)
            except OSError:
                pass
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
        raise ValueError(
            f"{name} is not a folder or in the cache, and the hub cannot be reached. Check model.name, the network and "
            f"HF_HUB_OFFLINE. Or run `hf download {name} --local-dir FOLDER` elsewhere, and set model.name=FOLDER."
        ) from error


def _matching(folder: Path, patterns: tuple[str, ...]) -> list[Path]:
    return sorted({path for pattern in patterns for path in folder.glob(pattern) if path.is_file()})


@cache
def _digest(*stamped: tuple[Path, int, int, int]) -> str:
    """The sizes and times only tell the cache when to read the files again."""
    digest = hashlib.sha256()
    for path, *_ in stamped:
        with path.open("rb") as file:
            digest.update(path.name.encode() + hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()
