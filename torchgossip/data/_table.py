"""A table of samples, from a file or a DataFrame."""

from collections.abc import Sequence
from typing import Any

from torchgossip.data.preparation import Splits
from torchgossip.support import checks

Names = str | Sequence[str] | None


def table(
    path: Any,
    target: Names = None,
    group: str | None = None,
    drop: Names = None,
    test_fraction: float = 0.2,
    *,
    text: Names = None,
    test_path: Any = None,
    together: str | None = None,
    latest: str | None = None,
    task: str | None = None,
    categorical: Names = None,
    numeric: Names = None,
    missing: Names = None,
    clip: float | None = 10.0,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    day_first: bool | None = None,
    encoder: Any = None,
    answer: str | None = None,
    quoted: bool | None = None,
) -> Splits:
    """A row for each sample. Numbers are standardised, categories one-hot and gaps filled, by the training part.

    Both `TensorDataset`s have the attributes `encoder` (for new rows), `classes` (the names of the class numbers),
    `groups` (each sample's group) and `rows` (each sample's position below the header, from 0).

    Args:
        path: a CSV, TSV, JSON, JSON Lines, Parquet or xlsx file, or a DataFrame. In a list, each file is a site.
        target: the column to predict, whose cells may be lists of labels, or several columns of numbers or labels.
        group: the column that names each row's site, for `partitions.by_group`. It is not a feature.
        drop: columns to leave out.
        test_fraction: the share of each class and site that is held out.
        text: the column, or several, of text for a language model. The datasets then hold those as `texts`, with
            `targets` if there is a `target`, and no other column is used. Several are a pair if there is a `target`.
            A column may hold chats, as lists of messages with a role and a content.
        test_path: a table to test on, so that all of `path` is for training.
        together: a column such as the patient. Rows with the same value are all held out or none is. It is no feature.
        latest: a column of dates or numbers. The latest rows are held out.
        task: classification, regression or multi_label, where the target leaves doubt.
        categorical: columns that are categories, whatever they hold.
        numeric: columns that are numbers. Any text in them counts as a gap.
        missing: further values that mark a gap, such as -999.
        clip: the most standard deviations that a number may lie from the mean. One typing error can make SGD diverge.
        separator: between the cells of a text file, or "none" if each line is one cell.
        decimal: point or comma.
        encoding: of a text file, such as cp1250.
        header: the row with the names, from 1. With 0 there is none, and the columns are named 1, 2 and so on.
        sheet: of a workbook, by name or from 1.
        day_first: whether 01/02/2024 is in February.
        encoder: another table's, to encode this one alike. Settings that contradict it are refused.
        answer: the column of what a language model is to reply to each `text`.
        quoted: whether quotation marks wrap the cells of a text file, or are ordinary characters.
    """
    from torchgossip.data import tabular

    named = (target, text, group, together, latest, drop, categorical, numeric, answer)
    roles = tabular.Roles(*map(tabular.listed, named))
    if roles.answer and roles.target:
        raise ValueError("data.answer is a text to write, and data.target a class or a number. Leave one out.")
    if roles.answer and not roles.text:
        raise ValueError("data.answer needs the column of the prompts. Name it in data.text.")
    if not (roles.target or roles.text):
        raise ValueError("Name the column to predict in data.target, or a column of text to model in data.text.")
    for role in ("group", "together", "latest", "answer"):
        if len(getattr(roles, role)) > 1:
            raise ValueError(f"Name at most one column in data.{role}.")
    if test_path is not None and roles.latest:
        raise ValueError("data.test_path and data.latest each choose the test rows. Leave one out.")
    options = tabular.Options(missing, separator, decimal, encoding, header, sheet, day_first, quoted)
    checks.positive("test_fraction", test_fraction)
    clip = None if clip is None else checks.positive("clip", clip)
    task = checks.choice("task", task or "auto", tabular.TASKS)
    return tabular.TableLoader(roles, options, test_fraction, task, clip).load(path, test_path, encoder)
