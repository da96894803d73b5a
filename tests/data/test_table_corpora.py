"""Tables of texts, written as corpora are."""

import csv
import gzip
import json
from pathlib import Path

import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchgossip as tg

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.usefixtures("here")]

PLAIN = [f"text no {i}" for i in range(20)]
TOPICS = ["pets", "food"] * 10


def notes(*odd):
    return pd.DataFrame({"topic": TOPICS, "note": [*PLAIN[:3], *odd, *PLAIN[3 + len(odd) :]]})


def write(name, lines):
    Path(name).write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    return name


def unquoted(table, header=True):
    return write("notes.tsv", ["\t".join(row) for row in [table.columns] * header + [*table.values]])


def in_order(splits, what="texts"):
    found = {row: each for split in splits for row, each in zip(split.rows, getattr(split, what), strict=True)}
    return [found[row] for row in sorted(found)]


@pytest.mark.parametrize("orient", ["lines", "records", "columns", "index", "split", "table", "lists", "wrapped"])
def test_json_in_each_of_its_shapes(orient):
    table = notes('"Fine"\n\u2028é', "007")
    if orient in ("lists", "wrapped"):
        whole = table.to_dict("list") if orient == "lists" else {"version": 1, "rows": table.to_dict("records")}
        written = json.dumps(whole, indent=1)
    else:
        written = table.to_json(orient=orient.replace("lines", "records"), lines=orient == "lines")
    Path("notes").write_bytes(gzip.compress(written.encode("utf-8-sig")))
    splits = tg.data.table("notes", "topic", text="note")
    assert in_order(splits) == splits[0].encoder.texts("notes") == [*table.note]
    assert [splits[0].classes[number] for number in in_order(splits, "targets")] == TOPICS


def test_json_gives_the_features_that_a_frame_does():
    table = pd.DataFrame({"x": [0.5, None, 2, 3] * 5, "at.ward": ["01", "02"] * 10, "topic": TOPICS})
    rows = ({"at": {"ward": ward}, "topic": topic} | ({"x": x} if x == x else {}) for x, ward, topic in table.values)
    read, wanted = tg.data.table(write("a.jsonl", map(json.dumps, rows)), "topic"), tg.data.table(table, "topic")
    assert read[0].encoder.features == ["at.ward=01", "at.ward=02", "x"]
    torch.testing.assert_close(read[0].tensors, wanted[0].tensors)


def test_a_pasted_block_loses_its_fence():
    for name, lines in {"a.jsonl": [json.dumps({"note": note}) for note in PLAIN], "a.csv": ["note", *PLAIN]}.items():
        assert in_order(tg.data.table(write(name, ["```", *lines, "```"]), text="note")) == PLAIN


def test_damaged_json():
    lines = [json.dumps({"note": note}) for note in PLAIN]
    with pytest.raises(ValueError, match="line 3 is not valid JSON"):
        tg.data.table(write("a.jsonl", [*lines[:2], '{"note": cut', *lines]), text="note")
    assert in_order(tg.data.table(write("a.jsonl", [r'{"note": "a\ud83d"}', "", *lines]), text="note"))[0] == "a\ufffd"


@pytest.mark.parametrize(
    "lines",
    [
        PLAIN,
        [f"Well, {text}; yes" for text in PLAIN],
        ['"Stop', 'now"', '"Fine"', "  a, b;c|d", "NA", "007", "true", *PLAIN],
        ["x" * 140_000, "ab " * 40_000, *PLAIN],
    ],
    ids=range(4),
)
def test_a_text_on_each_line(lines):
    splits = tg.data.table(write("notes.txt", lines), text="1", header=0)
    assert in_order(splits) == splits[0].encoder.texts("notes.txt") == lines


def test_lines_that_may_be_columns_ask():
    write("notes.txt", lines := [f"{text},more" for text in PLAIN])
    with pytest.raises(ValueError, match=r"data\.separator.*none"):
        tg.data.table("notes.txt", text="1", header=0)
    assert in_order(tg.data.table("notes.txt", text="1", header=0, separator="none")) == lines
    with pytest.raises(ValueError, match=r"data\.header=0 data\.text=1"):
        tg.data.table(write("notes.txt", ["one", "two words", *PLAIN]), text="note")
    with pytest.raises(ValueError, match="line 2 has 3 cells"):
        tg.data.table(write("a.csv", ["a,one", "b,one, two", *(f"a,{t}" for t in PLAIN)]), "1", text="2", header=0)


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(
    "odd",
    [
        ['"Fine" said the cat'],
        ['"Fine, said the cat', "between", 'a pen of 5"'],
        ['"Never closed'],
        ['"All of it"'],
        ['"One, two"', 'He said "no"'],
    ],
)
def test_a_tsv_without_quoting(odd, header):
    names = {"target": "topic", "text": "note"} if header else {"target": "1", "text": "2", "header": 0}
    assert in_order(tg.data.table(unquoted(notes(*odd), header), **names)) == [*notes(*odd).note]


def test_the_first_quotation_mark_may_come_late():
    table = pd.DataFrame({"topic": TOPICS * 60, "note": ["word " * 200] * 1199 + ['"Fine" said the cat']})
    assert in_order(tg.data.table(unquoted(table), "topic", text="note")) == [*table.note]


def test_mixed_quoting_asks():
    path = unquoted(notes('"He said ""no"""', '"Fine" said the cat'))
    with pytest.raises(ValueError, match=r"line 6 .*data\.quoted"):
        tg.data.table(path, "topic", text="note")
    assert in_order(tg.data.table(path, "topic", text="note", quoted=False))[3] == '"He said ""no"""'
    assert in_order(tg.data.table(path, "topic", text="note", quoted=True))[3] == 'He said "no"'


def test_quotation_marks_behind_backslashes():
    table = notes('He said "no", twice')
    table.to_csv("notes.csv", index=False, quoting=csv.QUOTE_ALL, doublequote=False, escapechar="\\")
    assert in_order(tg.data.table("notes.csv", "topic", text="note")) == [*table.note]


TEXTS = st.lists(st.sampled_from(["a", "b c", " ", ", ", "; ", '"', ",\n", "|", "\\"]), max_size=6).map("".join)


@settings(max_examples=60)
@given(st.lists(TEXTS, min_size=1, max_size=4), st.sampled_from(",;\t"), st.booleans(), st.booleans())
def test_what_pandas_writes_comes_back(odd, separator, is_alone, wraps_all):
    table = notes(*(text + "z" for text in odd))[["note"] if is_alone else ["note", "topic"]]
    table.to_csv("notes.csv", sep=separator, index=False, quoting=csv.QUOTE_ALL if wraps_all else csv.QUOTE_MINIMAL)
    assert in_order(tg.data.table("notes.csv", text="note")) == [*table.note]


def test_the_second_edition_reads_as_it_did():
    write("notes.txt", PLAIN)
    with tg.data.edition(2):
        assert in_order(tg.data.table("notes.txt", text="1", header=0)) == ["text"] * 20
        splits = tg.data.table(unquoted(notes('"Fine" said the cat')), "topic", text="note")
        assert tg.data.table(notes().assign(y=[0, 1, 2, -1] * 5), "y", text="note")[0].classes == [-1, 0, 1, 2]
        assert tg.data.table(notes().assign(y=["a", "b", "a,b", "b"] * 5), "y", text="note")[0].classes[1] == "a,b"
    assert in_order(splits)[3] == splits[0].encoder.texts("notes.tsv")[3] == "Fine said the cat"


LISTS = [["a"], ["a", "b c"], ["b c"], ["d", "a"], ["d"]] * 4
TICKS = [[1, 0, 0], [1, 1, 0], [0, 1, 0], [1, 0, 1], [0, 0, 1]] * 4


@pytest.mark.parametrize(
    "spell", [list, json.dumps, repr, ",".join, ", ".join, ";".join, "|".join, lambda labels: str(tuple(labels))]
)
def test_lists_of_labels(spell):
    table = notes().assign(tags=[spell(labels) for labels in LISTS])
    table.to_parquet("a") if spell is list else table.to_csv("a", index=False)
    splits = tg.data.table("a", "tags", text="note")
    encoder = type(splits[0].encoder).from_state_dict(json.loads(json.dumps(splits[0].encoder.state_dict())))
    assert (encoder.labels, encoder.classes) == (["a", "b c", "d"], None)
    assert torch.stack(in_order(splits, "targets")).tolist() == TICKS
    assert encoder.decode(torch.tensor([[1.0, -1, 1], [-1, -1, -1]])).tolist() == [["a", "d"], []]
    site = tg.data.table(table[2::5], "tags", text="note", encoder=encoder)
    assert site[0].targets.tolist() == [[0, 1, 0]] * 3


def test_lists_of_numbers_and_of_ticks():
    def labels(cells, **settings):
        splits = tg.data.table(unquoted(notes().assign(tags=cells * 5)), "tags", text="note", **settings)
        return splits[0].encoder.labels, torch.stack(in_order(splits, "targets"))[1].tolist()

    assert labels(["0", "1,10", "0,1,2", "2"]) == ([0, 1, 2, 10], [0, 1, 0, 1])
    assert labels(["[0, 1]", "[1, 0]", "[1, 1]", "[0, 0]"]) == ([0, 1], [1, 0])
    assert labels(["[]", "[3 5]", "[4]", "[3]"]) == ([3, 4, 5], [1, 0, 1])
    assert labels(["0", "1,10", "2", "1"], task="multi_label") == ([0, 1, 2, 10], [0, 1, 0, 1])
    assert labels(["x", "x y", "z", "y"], task="multi_label") == (["x", "y", "z"], [1, 1, 0])
    assert labels(["0,5", "3,25", "4,1", "2,0"])[0] is None
    with pytest.raises(ValueError, match=r"task=multi_label.*task=regression"):
        labels(["0", "1,2", "2", "1,3"])
    for cells in (["[0.5, 1]", "[2, 1.5]"] * 2, ["[0, 0, 3]", "[2, 0, 0, 0]"] * 2):
        with pytest.raises(ValueError, match="sequences or quantities"):
            labels(cells)
    with pytest.warns(UserWarning, match="data.task=multi_label.*data.task=classification"):
        assert labels(["Cancer, lung", "Cancer, skin", "Well", "Well"]) == (None, 1)


@pytest.mark.parametrize("classes", [[0, 1, 2], ["a", "b", "c"]])
def test_minus_one_marks_a_row_without_a_class(classes):
    table = notes().assign(y=[*classes, -1] * 5)
    with pytest.warns(UserWarning, match=r"5 rows are left out.*'-1' is a class, set data\.missing=\[\]"):
        train, test = tg.data.table(table, "y", text="note", test_path=table.copy())
    assert (train.classes, len(train), len(test)) == (classes, 15, 15)
    assert len(tg.data.table(table, "y", text="note", missing=[])[0].classes) == 4


def test_minus_one_may_be_a_class():
    for classes in ([-1, 1], [-1, 0, 1], [-2, -1, 0, 1, 2]):
        assert tg.data.table(notes().assign(y=(classes * 10)[:20]), "y", text="note")[0].classes == classes
    with pytest.warns(UserWarning, match=r"data\.missing=\[-1\]"):
        tg.data.table(notes().assign(y=[-1, 0] + [0, 1] * 9), "y", text="note")
