"""A table's column of text, for a language model."""

import json

import pandas as pd
import pytest
import torch

import torchgossip as tg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NOTES = pd.DataFrame(
    {
        "title": [f"No. {i}" for i in range(30)],
        "note": ["NA", "007", 'She said "no",\n  twice; then left.', *(f"Seen on day {i}, well." for i in range(27))],
        "site": ["Ayr", "Bray", "Cobh"] * 10,
        "topic": ["heart"] * 5 + ["lung"] * 25,
    }
)


@pytest.mark.parametrize("form", ["csv", "parquet", "xlsx"])
def test_texts_come_as_they_were_written(tmp_path, form):
    path = tmp_path / f"notes.{form}"
    {"csv": NOTES.to_csv, "parquet": NOTES.to_parquet, "xlsx": NOTES.to_excel}[form](path)
    train, test = tg.data.table(path, "topic", "site", text="note")
    for split in (train, test):
        expected = NOTES.iloc[split.rows]
        assert [[text, split.classes[label]] for text, label in split] == expected[["note", "topic"]].values.tolist()
        assert split.groups.tolist() == [*expected.site]
    assert test.targets.tolist().count(0) == 1
    encoder = type(train.encoder).from_state_dict(json.loads(json.dumps(train.encoder.state_dict())))
    assert encoder.texts(path) == [*NOTES.note]
    assert encoder.decode(torch.tensor([[0.0, 1.0]])).tolist() == ["lung"]


def test_without_a_target_and_with_two_columns():
    with pytest.warns(UserWarning, match="For want of a text, this row is left out: 2"):
        train, test = tg.data.table(NOTES.replace({"007": None, "No. 1": " "}), text=["title", "note"])
    assert (train.targets, train.classes, len(train) + len(test)) == (None, None, 29)
    assert "No. 0\nNA" in [*train, *test]


def test_new_texts_in_any_form():
    encoder = tg.data.table(NOTES, "topic", text="note")[0].encoder
    for rows in (["a", None], pd.Series(["a", None]), [{"Note": "a"}, {"x": 1}], pd.DataFrame({"note": ["a", None]})):
        assert encoder.texts(rows) == ["a", ""]
    assert encoder.texts("A cough.") == encoder.texts(pd.Series({"note": "A cough."})) == ["A cough."]
    with pytest.raises(ValueError, match="no such file"):
        encoder.texts("absent.csv")
    with pytest.raises(ValueError, match=r"\.texts"):
        encoder.encode(NOTES)


def test_a_dropped_text_points_to_the_setting():
    with pytest.raises(ValueError, match=r"data\.text"), pytest.warns(UserWarning, match=r"'note'.*data\.text"):
        tg.data.table(NOTES[["note", "topic"]], "topic")
    with pytest.raises(ValueError, match=r"data\.target.*data\.text"):
        tg.data.table(NOTES)
