"""Loading large tables."""

import io
import tempfile
import warnings
from contextlib import chdir, redirect_stdout
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import torchgossip as tg
from benchmarks.measuring import Action, extra_memory, header, interleaved, once, row
from torchgossip.cli import main
from torchgossip.support import memory

ROWS = 1_000_000


def run() -> None:
    title = f"A table of {ROWS:,} rows and 30 columns: 22 of numbers with gaps, 6 of categories, a site and a class"
    header(title, "file", "seconds", "× pandas' reader", "× a tenth of it", "peak memory, MiB")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        whole, tenth = Path(folder, "whole"), Path(folder, "tenth")
        frame = _frame()
        for name, write, read in (
            ("CSV", partial(pd.DataFrame.to_csv, index=False), pd.read_csv),
            ("Parquet", pd.DataFrame.to_parquet, pd.read_parquet),
        ):
            write(frame, whole)
            write(frame[: ROWS // 10], tenth)
            times = interleaved({"ours": _loading(whole), "bare": partial(read, whole), "tenth": _loading(tenth)}, 3)
            peak = extra_memory(_loading(whole)) / 2**20
            row(name, times["ours"], times["ours"] / times["bare"], times["ours"] / times["tenth"], peak)
        frame[: ROWS // 10].to_csv(whole, index=False)
        with whole.open("ab") as file:  # the rest is a hole, which takes no disk space
            file.truncate(int(0.9 * memory.capacity()))
        row("CSV, too large for memory: refused", once(partial(_refusing, whole)), "", "", "")


def predicting() -> None:
    header(
        "`torchgossip predict` on the table of `tables`, with the default MLP",
        "rows",
        "seconds",
        "× loading it",
        "peak memory, MiB",
    )
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"), chdir(folder):
        frame = _frame()
        frame[:2000].to_csv("train.csv", index=False)
        train = "train data=table data.path=train.csv data.target=class data.drop=site rounds=1 hydra.run.dir=run"
        _quietly(train)
        for rows in (ROWS // 4, ROWS):
            frame[:rows].to_csv("in.csv", index=False)
            ours = partial(_quietly, "predict run in.csv out.csv --force")
            times = interleaved({"ours": ours, "loading": _loading(Path("in.csv"))}, 3)
            row(f"{rows:,}", times["ours"], times["ours"] / times["loading"], extra_memory(ours) / 2**20)


def _quietly(line: str) -> None:
    with redirect_stdout(io.StringIO()):
        main(line.split())


def _frame() -> pd.DataFrame:
    rng = np.random.default_rng(0)

    def words(stem: str, count: int) -> np.ndarray:
        return np.array([f"{stem} {i}" for i in range(count)], object)[rng.integers(count, size=ROWS)]

    numbers = np.where(rng.random((22, ROWS)) < 0.02, np.nan, rng.normal(50, 20, (22, ROWS)).round(3))
    columns = {f"number {i}": values for i, values in enumerate(numbers)}
    columns |= {f"category {i}": words("kind", count) for i, count in enumerate((2, 3, 4, 5, 8, 12))}
    return pd.DataFrame(columns | {"site": words("site", 32), "class": words("class", 3)})


def _loading(path: Path) -> Action:
    return partial(tg.data.table, path, "class", group="site")


def _refusing(path: Path) -> None:
    try:
        _loading(path)()
    except ValueError as error:
        if "of memory" in str(error):
            return
    raise AssertionError("The table was not refused for its size.")


if __name__ == "__main__":
    run()
