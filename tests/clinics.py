"""Visits with numbers, gaps, categories, dates and a rare class."""

import numpy as np
import pandas as pd

TABLE = "data=table data.target=ill"
FOUR = "topology=complete topology.nodes=4 byzantine=0 attack=none rule=plain"


def visits(rows, seed=0, offset=0.0):
    draw = np.random.default_rng(seed)
    age, marker = draw.normal(60, 12, rows).round(2), draw.normal(1e6, 3, rows).round(3)
    ward, stage = draw.choice(["A", "b c", "=SUM(1)"], rows), draw.integers(1, 4, rows)
    risk = (age - 60) / 12 + (marker - 1e6) / 3 + (ward == "A") + 0.5 * (stage == 3) - 4 + offset
    frame = pd.DataFrame({"age": age, "marker (mg/l)": marker, "ward": ward, "smokes": draw.random(rows) < 0.3})
    frame["stage"] = np.char.add("s", stage.astype(str))
    frame["ill"] = np.where(draw.random(rows) < 1 / (1 + np.exp(-risk)), "=yes", "no")
    return frame.assign(age=frame.age.mask(draw.random(rows) < 0.1), ward=frame.ward.mask(draw.random(rows) < 0.1))
