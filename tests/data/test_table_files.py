"""A table as people save it equals the clean one, or is refused with the setting that decides."""

import functools
import gzip
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import torchgossip as tg
from torchgossip.support import memory

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def visits(rows=40):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "site": rng.choice(["Zürich", "007", "NA"], rows),
            "age": rng.integers(18, 90, rows),
            "income": np.where(rng.random(rows) < 0.1, np.nan, rng.normal(1000, 3000, rows).round(2)),
            "day": pd.Timestamp("2023-01-01") + pd.to_timedelta(rng.integers(0, 300, rows), "D"),
            "smoker": rng.random(rows) < 0.5,
            "zip": rng.choice(["01234", "20095"], rows),
            "blood type": rng.choice(["A", "A, rare", None], rows),
            "outcome": rng.choice(["None", "mild"], rows),
        }
    )


CLEAN = visits()
CSV = CLEAN.to_csv(index=False)
HEAD, *LINES = CSV.splitlines(keepends=True)


def csv(frame=CLEAN, **options):
    return frame.to_csv(**{"index": False} | options)


def money(form, **options):
    return csv(CLEAN.assign(income=CLEAN.income.map(form, na_action="ignore")), **options)


@pytest.fixture
def read(tmp_path):
    def read(content, target="outcome", **settings):
        path = tmp_path / "table"
        content(path) if callable(content) else path.write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return tg.data.table(path, target, **settings)

    return read


@functools.cache
def clean_splits():
    return tg.data.table(CLEAN, "outcome", group="site")


def assert_same(splits, frame=None):
    expected = clean_splits() if frame is None else tg.data.table(frame, "outcome", group="site")
    for got, wanted in zip(splits, expected, strict=True):
        torch.testing.assert_close(got.tensors, wanted.tensors, rtol=0, atol=0)
        assert (got.classes, got.groups.tolist()) == (wanted.classes, wanted.groups.tolist())


def workbook(**sheets):
    def write(path):
        with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as book:
            for name, frame in sheets.items():
                frame.to_excel(book, sheet_name=name, startrow=2, startcol=1)

    return write


SAVED = {
    "plain": CSV,
    "tabs": csv(sep="\t"),
    "bars": csv(sep="|"),
    "spaces": csv(sep=" ", na_rep="NA"),
    "German": csv(sep=";", decimal=",", date_format="%d.%m.%Y"),
    "quoted decimal commas": csv(decimal=","),
    "all quoted": csv(quoting=1),
    "Excel's hint": "sep=;\n" + csv(sep=";"),
    "mark": CSV.encode("utf-8-sig"),
    "utf-16": csv(sep="\t").encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "old line ends": CSV.replace("\n", "\r"),
    "decomposed accents": CSV.replace("ü", "u\u0308", 1),
    "gzip": gzip.compress(CSV.encode()),
    "zip": lambda path: CLEAN.to_csv(path, compression="zip"),
    "title": "Visits; by outcome\nTarget,outcome\n\n" + CSV,
    "empty rows": "\n" + HEAD + ",,,,,,,\n  \n" + "\n".join(LINES) + "\n\n",
    "trailing separators": HEAD + "".join(LINES).replace("\n", ",\n"),
    "pandas' index, twice": csv(CLEAN.reset_index(names="Unnamed: 0"), index=True),
    "R": csv(index=True, index_label=False, na_rep="NA"),
    "NumPy's header": "# " + csv(sep=" ", na_rep="nan"),
    "NumPy's header, with commas": "# " + CSV,
    "names in capitals": HEAD.upper().replace(",", " , ") + "".join(LINES),
    "columns reversed": csv(CLEAN.iloc[:, ::-1]),
    "thousands": money("{:,.2f}".format),
    "thousands points": money(lambda x: f"{x:,.2f} €".translate(str.maketrans(",.", ".,")), sep=";"),
    "accountants": money(lambda x: f"${x}" if x > 0 else f"(${-x})"),
    "American dates": csv(date_format="%m/%d/%Y"),
    "month names": csv(date_format="%d %b %Y"),
    "Parquet": CLEAN.to_parquet,
    "xlsx behind notes": workbook(notes=pd.DataFrame({"column": ["outcome"]}), data=CLEAN),
}


@pytest.mark.parametrize("form", SAVED)
def test_it_equals_the_clean_table(read, form):
    assert_same(read(SAVED[form], group="site"))


def test_what_pandas_would_change_is_kept(read):
    train, _ = read(CSV, group="site")
    assert ({*train.groups}, train.classes) == ({"Zürich", "007", "NA"}, ["mild", "None"])
    assert "zip=01234" in train.encoder.features


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV.encode("cp1252"), "data.encoding"),
        (CSV.encode().replace("ü".encode(), b"\xfc", 1), "data.encoding"),
        (CSV + "Total,2000,90000.5,,,,,\nSource: our clinic\n", r"42 \('Total'\), 43"),
        (HEAD + "name,years,EUR,,,,,class\n" + "".join(LINES), r"2 \(units"),
        ("".join([HEAD, *LINES[:9], HEAD, *LINES[9:]]), r"11 \(the header again"),
        (CSV.replace("\n", ",x\n").replace(",x\n", ",\n", 1), "Column 9 has no name"),
    ],
    ids=range(6),
)
def test_it_equals_the_clean_table_with_a_warning(read, content, message):
    with pytest.warns(UserWarning, match=message):
        assert_same(read(content, group="site"))


EARLY = CLEAN.assign(day=pd.to_datetime({"year": 2023, "month": CLEAN.age % 12 + 1, "day": CLEAN.age % 7 + 1}))
WHOLE = CLEAN.assign(income=CLEAN.age * 37)


@pytest.mark.parametrize(
    ("content", "frame", "setting"),
    [
        (csv(EARLY, date_format="%d/%m/%Y"), EARLY, {"day_first": True}),
        (csv(EARLY, date_format="%m/%d/%Y"), EARLY, {"day_first": False}),
        (csv(WHOLE.assign(income=WHOLE.income.map("{:,}".format))), WHOLE, {"decimal": "point"}),
        (csv(WHOLE.assign(income=WHOLE.income.map("{:_}".format)), sep=";").replace("_", "."), WHOLE, {"decimal": ","}),
        (csv(na_rep="unknown"), CLEAN, {"missing": "unknown"}),
        (csv(sep="~"), CLEAN, {"separator": "~"}),
        (workbook(old=EARLY, new=CLEAN), CLEAN, {"sheet": "New"}),
    ],
    ids=range(7),
)
def test_the_message_names_the_setting_that_decides(read, content, frame, setting):
    with pytest.raises(ValueError, match=f"data.{next(iter(setting))}"):
        read(content, group="site")
    assert_same(read(content, group="site", **setting), frame)


def test_na_is_no_class_where_it_marks_the_gaps_of_numbers(read):
    frame = CLEAN.assign(outcome=CLEAN.outcome.mask(CLEAN.index < 5, "NA"))
    with pytest.warns(UserWarning, match="5 rows are left out.*If 'NA' is a class"):
        assert_same(read(csv(frame, na_rep="NA"), group="site"), CLEAN[5:])
    with pytest.warns(UserWarning, match="has a class 'NA'"):
        assert "NA" in read(csv(frame))[0].classes
    assert "NA" in read(csv(frame, na_rep="NA"), missing=[])[0].classes


def test_a_named_encoding_and_no_header(read):
    assert "Łódź" in read(CSV.replace("Zürich", "Łódź").encode("cp1250"), group="site", encoding="cp1250")[0].groups
    with pytest.raises(ValueError, match=r"data\.header"):
        read(csv(header=False, na_rep="NA"), "label")
    assert sum(map(len, read(csv(header=False), 8, header=0))) == 40


def test_surprises_below_the_top_of_the_file(read):
    frame = visits(1500)
    frame.loc[:1200, "outcome"], frame.loc[:1200, "income"] = "None", frame.income[:1201].round()
    text = csv(frame, sep=";", decimal=",").replace(",0;", ";")
    assert_same(read(text, group="site"), frame)
    with pytest.raises(ValueError, match="row 1502 has more cells"):
        read(text + "a;1;2;2023-01-01;True;01234;A;mild;extra\n")


def test_a_long_stretch_of_codes_among_names_keeps_its_zeros(read):
    train, _ = read("site,x,outcome\n" + "Lyon,1,a\n" + "007,2,b\n" * 300_000, group="site")
    assert {*train.groups} == {"Lyon", "007"}


def test_stray_quotes_do_not_swallow_rows_in_silence(read):
    with pytest.warns(UserWarning, match="quotation mark in row 2"):
        read('x,note,outcome\n1,"a,p\n2,b,q\n3,"a,p\n' + "4,b,q\n5,b,p\n" * 5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEAD, "no row below"),
        (HEAD.replace("zip", "age") + "".join(LINES), "2 columns are named 'age'"),
        ("x,outcome\n9,5,a\n2,25,b\n4,5,a\n", "row 2 has more cells"),
        ('x,outcome\n1,"a\n2,b\n', "never closed"),
        ("<html><table>", "not a table"),
        (bytes(range(256)) * 4, "not a table"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "Save it as plain xlsx"),
        (gzip.compress(CSV.encode())[:-30], "cut short"),
        (CLEAN.to_parquet()[:-30], "cut short"),
        (lambda path: None, "no such file"),
    ],
    ids=range(11),
)
def test_refusals(read, content, message):
    with pytest.raises(ValueError, match=f"Cannot use .*table: .*{message}"):
        read(content)


def test_a_missing_extra_is_named(read, monkeypatch):
    content = CLEAN.to_parquet()
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ValueError, match="pip install pyarrow"):
        read(content)


def test_a_table_too_large_is_refused_before_it_is_read(read, monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda device=None: 2**26)
    monkeypatch.delattr(pd, "read_csv")
    with pytest.raises(ValueError, match=r"about 2,000,000 rows and 2 columns needs .* of memory"):
        read("x,outcome\n" + "1,a\n2,b\n" * 1_000_000)


def test_text_in_parquet_is_read_as_in_a_frame(tmp_path):
    written = {
        "age": CLEAN.age.astype(str),
        "day": CLEAN.day.astype(str),
        "ward": pd.Categorical(CLEAN.age % 3).map(str),
    }
    frame = CLEAN.assign(**written, empty=pd.Series([None] * 40, dtype="string")).set_index("site")
    frame.to_parquet(tmp_path / "visits")
    with pytest.warns(UserWarning, match="'empty' has no value"):
        found, expected = (tg.data.table(source, "outcome", group="site")[0] for source in (tmp_path / "visits", frame))
    assert {"age", "day", "ward=0"} <= set(found.encoder.features)
    assert found.tensors[0].equal(expected.tensors[0])
    assert found.groups.tolist() == expected.groups.tolist()
