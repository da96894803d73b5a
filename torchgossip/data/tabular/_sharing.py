"""A site's table and settings, held against the encoder that all sites share."""

import warnings
from dataclasses import replace

import numpy as np

from torchgossip.data import fitting
from torchgossip.data.tabular._encoder import TableEncoder
from torchgossip.data.tabular._features import Encoded, OneHot, Scaled
from torchgossip.data.tabular._samples import Roles, Samples
from torchgossip.files import headers

USUAL_CLIP = 10.0


def heeding(encoder: TableEncoder, roles: Roles, task: str, clip: float | None) -> TableEncoder:
    """The encoder to read this table by. A setting that it cannot follow is refused."""
    features = {feature.name: feature for feature in encoder._columns}
    for role in ("drop", "group", "together"):
        for name in _among(getattr(roles, role), encoder.columns if role == "drop" else list(features)):
            conflict = f"data.{role} keeps the column {name!r} from the model, but the shared encoding takes it"
            fitting.overruled(conflict, "Leave the setting out and empty that column's cells")
    for role, kind in (("categorical", OneHot), ("numeric", Scaled)):
        for name in _among(getattr(roles, role), list(features)):
            if not isinstance(features[name], kind):
                fitting.overruled(f"data.{role} names {name!r}, which the shared encoding takes otherwise")
    target = encoder._target
    own = "regression" if target.mean else "multi_label" if encoder.labels else "classification"
    is_kin = task == "classification" and own == "multi_label" and len(target.names) > 1
    if target.names and task not in ("auto", own) and not is_kin:
        fitting.overruled(f"data.task, or the loss, asks for {task}, and the shared encoding for {own}")
    for theirs in {feature.clip for feature in features.values() if isinstance(feature, Scaled)}:
        if clip not in (USUAL_CLIP, theirs):
            fitting.overruled(f"data.clip is {clip}, and the shared encoding's is {theirs}")
    lenient = _among(roles.numeric, [name for name, f in features.items() if getattr(f, "kind", None) == "number"])
    if not lenient:
        return encoder
    columns = [
        replace(f, kind="lenient") if isinstance(f, Scaled) and f.name in lenient else f for f in features.values()
    ]
    return TableEncoder(columns, target, encoder._notation, encoder.summary)


def _among(given: list[str], names: list[str]) -> list[str]:
    return [found for found in (headers.find(name, names) for name in given) if found]


def warn_of_idle(encoder: TableEncoder, roles: Roles, samples: Samples) -> None:
    """Of settings that name a column to no effect. One that the encoder dropped too need not be here."""
    present, taken = list(samples.sheet.frame.columns), encoder.columns + encoder._target.names
    idle = [("group", name) for name in roles.group if not headers.find(name, present)]
    idle += [
        ("drop", name) for name in roles.drop if not headers.find(name, present + encoder._notation.get("drop", []))
    ]
    for role, name in idle:
        warnings.warn(f"The table has no column {name!r} (data.{role}). Check its spelling.", stacklevel=2)
    for role in ("categorical", "numeric"):
        for name in (name for name in getattr(roles, role) if not headers.find(name, taken)):
            warnings.warn(f"data.{role} names {name!r}, but the shared encoding does not take it.", stacklevel=2)


def warn_of_misfits(encoder: TableEncoder, samples: Samples, columns: list[Encoded], values: np.ndarray | None) -> None:
    """Another unit or coding raises no error, and spoils the model of every site."""
    for (feature, encoded), name in zip(columns, encoder._found(samples.sheet), strict=False):
        column, subject = samples.sheet.column(name), f"Column {feature.name!r}"
        if isinstance(feature, Scaled):
            with warnings.catch_warnings(action="ignore"):  # it has been read once, with its warnings
                raw = encoder._values(feature, samples.sheet, name)
            fitting.warn_of_misfit(subject, (raw - feature.mean) / feature.scale)
        elif [*column.texts[1]] == [""]:
            column.warn("has no value here. Check that it was exported")
        elif not feature.complete and (encoded < 0).all():
            column.warn("holds none of the shared encoding's categories. Check its coding against the other sites'")
    if values is not None and encoder._target.mean:
        for name, own in zip(encoder._target.names, encoder._target.standardised(values).T, strict=True):
            fitting.warn_of_misfit(f"The target {name!r}", own)
