"""Tables that would be misread in silence, or refused for the wrong reason."""

import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

import torchgossip as tg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROWS = 40
RNG = np.random.default_rng(0)
PLAIN = pd.DataFrame(
    {
        "site": np.repeat(["Ayr", "Bray", "Cobh", "Deal"], ROWS // 4),
        "age": RNG.integers(18, 90, ROWS),
        "dose": RNG.uniform(1, 9, ROWS).round(2),
        "outcome": RNG.choice(["ill", "well"], ROWS),
    }
)
MOMENTS = pd.Timestamp("2024-03-13", tz="UTC") + pd.to_timedelta(RNG.integers(30 * 24 * 60, size=ROWS), "min")


@pytest.fixture
def save(tmp_path):
    def save(content):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False)
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "table"

    return save


def assert_reads_as(source, frame, target="outcome", **settings):
    found, expected = (tg.data.table(table, target, **settings) for table in (source, frame))
    for one, other in zip(found, expected, strict=True):
        assert (one.encoder.features, one.classes) == (other.encoder.features, other.classes)
        assert np.array_equal(one.groups, other.groups)
        torch.testing.assert_close(one.tensors, other.tensors)
    torch.testing.assert_close(found[0].encoder.encode(frame), expected[0].encoder.encode(frame))
    torch.testing.assert_close(found[0].encoder.encode(source), expected[0].encoder.encode(frame))


@pytest.mark.parametrize("row", [0, 17])
@pytest.mark.parametrize("columns", [["age", "kids", "dose", "outcome"], ["age", "kids", "n", "ill"]], ids=len)
def test_a_row_of_data_is_no_header(save, row, columns):
    frame = PLAIN.assign(kids=4 * (PLAIN.index == row), n=PLAIN.age % 5 + 5, ill=1 * (PLAIN.outcome == "ill"))
    with pytest.raises(ValueError, match=r"data\.header"):
        tg.data.table(save(frame[columns].to_csv(index=False, header=False)), 4)


def test_a_first_row_that_falls_steadily_is_no_header(save):
    with pytest.raises(ValueError, match=r"row 1 holds '4', but looks like data"):
        tg.data.table(save("6.1,4,1.4,0.2,0\n" + "5.5,3.1,1.3,0.4,1\n6.3,3.6,1.9,0.1,0\n" * 9), 4)


def test_a_class_is_not_taken_for_the_name_of_its_column(save):
    with pytest.raises(ValueError, match=r"looks like data.*data\.header=0"):
        tg.data.table(save(PLAIN.to_csv(index=False, header=False)), PLAIN.outcome[0])


@pytest.mark.parametrize("names", [[0, 1, 2, 3], ["site", 2019, 2021, 2024], [*"abc", 4], [7, 500, 60, 8]], ids=str)
def test_numbers_may_be_names(save, names):
    frame = PLAIN.set_axis(names, axis=1)
    assert_reads_as(save(frame), frame, names[-1])


@pytest.mark.parametrize(("sep", "decimal"), [(";", ","), ("\t", ","), (" ", ","), ("|", "."), (",", ".")])
def test_the_separator_is_found_without_a_header(save, sep, decimal):
    text = PLAIN.to_csv(index=False, header=False, sep=sep, decimal=decimal)
    assert_reads_as(save(text), PLAIN.set_axis([*"1234"], axis=1), 4, header=0)


COUNTERS = {
    "up": np.arange(ROWS) + 1,
    "down, with holes": 9000 - np.arange(ROWS) ** 2,
    "for two rows each": np.arange(ROWS) // 2 + 100,
    "with a gap": np.where(np.arange(ROWS) == 3, np.nan, np.arange(ROWS)),
}


@pytest.mark.parametrize("counter", COUNTERS)
@pytest.mark.parametrize("target", ["outcome", "dose"])
def test_a_row_number_does_not_give_away_a_sorted_target(counter, target):
    frame = PLAIN.sort_values(target).assign(record=COUNTERS[counter])
    for table in (frame, frame.sample(frac=1, random_state=0)) if counter == "up" else (frame,):
        with pytest.warns(UserWarning, match="'record' numbers the rows in the order of the target"):
            assert "record" not in tg.data.table(table, target)[0].encoder.features
    assert "record" in tg.data.table(frame, target, numeric="record")[0].encoder.features


def test_a_counter_within_each_site_is_left_out_and_a_sorted_measurement_is_not():
    frame = PLAIN.sort_values(["site", "outcome"]).assign(row=np.arange(ROWS) % 10)
    with pytest.warns(UserWarning, match="'row' numbers the rows"):
        tg.data.table(frame, "outcome")
    assert "hour" in tg.data.table(frame.rename(columns={"row": "hour"}), "outcome")[0].encoder.features
    by_age = PLAIN.sort_values("age").assign(outcome=lambda rows: rows.age > 50)
    assert "age" in tg.data.table(by_age, "outcome")[0].encoder.features
    by_acid = by_age.sort_index().rename(columns={"age": "uric acid"})
    assert "uric acid" in tg.data.table(by_acid, "outcome")[0].encoder.features


@pytest.mark.parametrize(("tick", "empty"), [("1", ""), ("-1", "NA"), ("2.50", "")])
def test_a_tick_box_is_a_feature(save, tick, empty):
    ticked = PLAIN.age > 70
    path = save(PLAIN.assign(smoker=np.where(ticked, tick, empty)))
    zeros = PLAIN.assign(smoker=ticked * float(tick))
    found, expected = (tg.data.table(source, "outcome")[0] for source in (path, zeros))
    assert found.tensors[0].equal(expected.tensors[0])
    assert found.encoder.encode(path).equal(expected.encoder.encode(zeros))


BERLIN, CHICAGO = MOMENTS.tz_convert("Europe/Berlin"), MOMENTS.tz_convert("America/Chicago")
ZONED = [
    MOMENTS.strftime("%Y-%m-%d %H:%M:%S UTC"),
    MOMENTS.strftime("%Y-%m-%d %H:%M:%S.000 +0000 UTC"),
    MOMENTS.strftime("%a, %d %b %Y %H:%M:%S GMT"),
    BERLIN.strftime("%d.%m.%Y %H:%M %Z"),
    BERLIN.strftime("%Y-%m-%dT%H:%M:%S%z[Europe/Berlin]"),
    BERLIN.strftime("%Y-%m-%d %H:%M Europe/Berlin"),
    BERLIN.strftime("%a %b %d %H:%M:%S %Z %Y"),
    CHICAGO.strftime("%m/%d/%Y, %I:%M:%S %p %Z"),
    CHICAGO.strftime("%d/%b/%Y:%H:%M:%S %z"),
    MOMENTS.tz_convert("Asia/Kolkata").strftime("%d/%m/%Y %H:%M GMT+5:30"),
    np.where(PLAIN.age > 50, *(times.strftime("%d/%m/%Y %H:%M:%S %z") for times in (BERLIN, CHICAGO))),
]


@pytest.mark.parametrize("cells", ZONED, ids=lambda cells: cells[0])
def test_times_with_a_zone(save, cells):
    assert_reads_as(save(PLAIN.assign(seen=cells)), PLAIN.assign(seen=MOMENTS))


def test_an_unknown_zone_is_named():
    with pytest.warns(UserWarning, match="zone 'IST'"):
        tg.data.table(PLAIN.assign(seen=MOMENTS.strftime("%Y-%m-%d %H:%M IST")), "outcome")


@pytest.mark.parametrize(("first", "last"), [(1940, 1999), (1931, 2024), (1922, 1975), (1950, 1965), (2023, 2034)])
@pytest.mark.parametrize("form", ["%d/%m/%y", "%d-%b-%y %H:%M", "%d%b%y"])
def test_two_digit_years(save, first, last, form):
    born = pd.to_datetime({"year": np.linspace(first, last, ROWS).round(), "month": 3, "day": 13 + PLAIN.age % 9})
    with pytest.warns(UserWarning, match=f"two-digit years, read as {first} to {last}"):
        assert_reads_as(save(PLAIN.assign(born=born.dt.strftime(form))), PLAIN.assign(born=born))


def test_a_new_rows_two_digit_year_lies_near_those_of_training():
    encoder = tg.data.table(PLAIN.assign(seen=pd.date_range("1990", "2025", ROWS)), "outcome")[0].encoder
    short, long = (encoder.encode(PLAIN[:1].assign(seen=cell)) for cell in ("13/01/31", "2031-01-13"))
    assert short.equal(long)


@pytest.mark.parametrize("form", ["198.51.100.1{:02}", "203.113.100.1{:02}", "555.123.4{:02}", "1,{}"])
@pytest.mark.parametrize("sep", [",", "\t"])
def test_codes_do_not_set_the_decimal_mark(save, form, sep):
    frame = PLAIN.assign(code=[form.format(age % 3) for age in PLAIN.age])
    path = save(frame.to_csv(index=False, sep=sep, float_format="%.3f"))
    assert_reads_as(path, frame, drop="code")
    if "," not in form:
        assert_reads_as(path, frame)


def test_addresses_are_text():
    frame = PLAIN.assign(host=[f"203.113.100.10{age % 2}" for age in PLAIN.age])
    assert "host=203.113.100.101" in tg.data.table(frame, "outcome")[0].encoder.features


def test_cr_line_ends_keep_an_empty_first_cell(save):
    frame = PLAIN[["dose", "age", "outcome"]].assign(dose=PLAIN.dose.mask(PLAIN.index % 9 == 0))
    assert_reads_as(save(frame.to_csv(index=False, lineterminator="\r")), frame)


def parquet(frame, **options):
    pq.write_table(pa.Table.from_pandas(frame), file := io.BytesIO(), **options)
    return file.getvalue()


def test_parquet_in_other_encodings(save):
    deltas = {"site": "DELTA_BYTE_ARRAY", "outcome": "DELTA_LENGTH_BYTE_ARRAY", "age": "DELTA_BINARY_PACKED"}
    assert_reads_as(save(parquet(PLAIN, use_dictionary=False, column_encoding=deltas)), PLAIN)
    assert_reads_as(save(parquet(PLAIN.set_index(["site", "age"]))), PLAIN)
    frame = PLAIN.assign(until=np.array(["9999-12-31", "2020-01-01", "1500-06-01", "2024-01-01"] * 10, "M8[us]"))
    for store_schema in (True, False):
        assert_reads_as(save(parquet(frame, use_deprecated_int96_timestamps=True, store_schema=store_schema)), frame)


def test_a_corrupt_parquet_page(save):
    whole = parquet(PLAIN, write_page_checksum=True, compression=None)
    for damaged in (whole[:4] + bytes(60) + whole[64:], whole.replace(b"Bray", b"Brie", 1)):
        with pytest.raises(ValueError, match=r"table: it is damaged.*Save it again"):
            tg.data.table(save(damaged), "outcome")


def workbook(rows, merged=(), edit=("", "")):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(list(row))
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(edited := io.BytesIO(), "w") as archive:
        for name in source.namelist():
            archive.writestr(name, re.sub(*edit, source.read(name).decode()))
    return edited.getvalue()


HEADER, BODY = [*PLAIN.columns], PLAIN.to_numpy().tolist()


def test_a_merged_cell_holds_for_all_its_rows(save):
    merged = ["A1:D1", "A3:A12", "A13:A22", "A23:A32", "A33:A42", "C3:C4"]
    frame = PLAIN.assign(dose=PLAIN.dose.mask(PLAIN.index == 1, PLAIN.dose[0]))
    assert_reads_as(save(workbook([["Visits"], HEADER, *BODY], merged)), frame, group="site")


@pytest.mark.parametrize(
    ("rows", "merged", "names"),
    [
        ("site,of,,outcome/,age,dose,", "A1:A2 B1:C1 D1:D2", "site,of age,of dose,outcome"),
        ("site,of,,outcome/,age,dose,", "B1:C1", "site,of age,of dose,outcome"),
        ("site,of,,/,age,dose,outcome", "A1:A2 B1:D1", "site,of age,of dose,outcome"),
        ("a,,b,/site,x,x,outcome", "A1:B1 C1:D1", "a site,a x,b x,outcome"),
        ("a,,b,/site,age,dose,outcome", "A1:B1 C1:D1", "site,age,dose,outcome"),
        ("Visits,,,/site,of,,outcome/,1,2,", "A1:D1 A2:A3 B2:C2 D2:D3", "site,of 1,of 2,outcome"),
    ],
)
def test_a_header_of_two_rows_keeps_every_column(save, rows, merged, names):
    header = [[cell or None for cell in row.split(",")] for row in rows.split("/")]
    assert_reads_as(save(workbook([*header, *BODY], merged.split())), PLAIN.set_axis(names.split(","), axis=1))


FORMULAS = [[*HEADER, "twice"], *([*row, f"=2*B{i}"] for i, row in enumerate(BODY, 2))]


@pytest.mark.parametrize("result", ["<v />", "", "<v>0</v>"])
def test_formulas_without_results_are_named(save, result):
    path = save(workbook(FORMULAS, edit=("<v ?/>|<v></v>", result)))
    for target in ("outcome", "twice"):
        with pytest.raises(ValueError, match="column 'twice' has formulas whose results were not saved"):
            tg.data.table(path, target)
    assert_reads_as(path, PLAIN.assign(twice=0), drop="twice")


def test_formulas_with_results_and_a_few_without(save):
    saved = workbook(FORMULAS, edit=(r"B(\d+)</f>(<v ?/>|<v></v>)", r"B\1</f><v>\1.5</v>"))
    assert_reads_as(save(saved), PLAIN.assign(twice=PLAIN.index + 2.5))
    with pytest.warns(UserWarning, match="'dose', from row 2, has formulas"):
        tg.data.table(save(workbook([HEADER, ["Ayr", 50, "=B2/9", "ill"], *BODY])), "outcome")


def test_an_escaped_line_break_makes_no_class(save):
    assert_reads_as(save(workbook([HEADER, *BODY], edit=(r'(r="D2".*?(ill|well))', r"\1_x000D_"))), PLAIN)
    assert tg.data.table(PLAIN.replace({"ill": "ill_x000D_\n"}), "outcome")[0].classes == ["ill", "well"]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (("schemas.openxmlformats.org/spreadsheetml/2006", "purl.oclc.org/ooxml/spreadsheetml"), "Strict Open XML"),
        (("<fill><patternFill ?/></fill>", "<fill/>"), "damaged.*save it again as xlsx or as CSV"),
        (("</sheetData>", ""), "damaged.*save it again as xlsx or as CSV"),
    ],
)
def test_workbooks_that_openpyxl_cannot_read(save, edit, message):
    with pytest.raises(ValueError, match=f"table: .*{message}"):
        tg.data.table(save(workbook([HEADER, *BODY], edit=edit)), "outcome")


def test_answers_line_up_with_the_rows(save):
    encoder = tg.data.table(PLAIN, "outcome")[0].encoder
    rows = PLAIN[:6].mask(PLAIN.index[:6].to_series().isin([0, 2, 5]))
    expected = encoder.encode(rows)
    assert len(expected) == 6 and not expected[[0, 2, 5]].any()
    for content in (rows.to_csv(index=False) + "\n\n", rows.to_parquet()):
        assert encoder.encode(save(content)).equal(expected)
    assert encoder.encode(save(workbook([HEADER, [], BODY[1], [], *BODY[3:5]]))).equal(expected[:5])
    with pytest.warns(UserWarning, match="empty lines"):
        assert encoder.encode(save(rows.to_csv(index=False).replace("\n", "\n\n"))).equal(expected)
    alone = tg.data.table(PLAIN[["age", "outcome"]], "outcome")[0].encoder
    assert alone.encode(save("age\n20\n\n30\n\n")).equal(alone.encode({"age": [20, None, 30]}))


@pytest.mark.parametrize("remark", [",years,,", ",years,mg,class", "site,age,dose,outcome", ",Second ward,,"])
def test_a_file_that_trained_can_be_predicted(save, remark):
    header, body = PLAIN.to_csv(index=False).split("\n", 1)
    with pytest.warns(UserWarning, match="left out"):
        encoder = tg.data.table(path := save(f"{header}\n{remark}\n{body}"), "outcome", "site")[0].encoder
    with pytest.warns(UserWarning, match="rows that are no samples: 2"):
        assert encoder.encode(path)[1:].equal(encoder.encode(PLAIN))
    with pytest.raises(ValueError, match="row 1 has 'old'"):
        encoder.encode(PLAIN.astype(object).mask(PLAIN.eq(PLAIN.age[0]), "old"))


def test_new_rows_may_be_written_as_the_training_table_was(save):
    frame = PLAIN.replace({"Ayr": "Łódź"})
    path = save(frame.to_csv(index=False, sep="~").encode("cp1250"))
    assert_reads_as(path, frame, separator="~", encoding="cp1250")
    encoder = tg.data.table(path, "outcome", separator="~", encoding="cp1250")[0].encoder
    assert encoder.encode(save(frame)).equal(encoder.encode(frame))


def test_unused_columns_may_share_a_name(save):
    path = save(PLAIN.assign(a="x", b="y").set_axis([*HEADER, "note", "note"], axis=1))
    assert_reads_as(path, PLAIN.assign(note=0), drop="note")
    encoder = tg.data.table(PLAIN, "outcome")[0].encoder
    assert encoder.encode(path).equal(encoder.encode(PLAIN))
    with pytest.raises(ValueError, match="2 columns are named 'age'"):
        encoder.encode(PLAIN[[*HEADER, "age"]])


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y %H:%M", "%d %b %Y %H:%M +0000"])
def test_dates_beyond_the_range_of_nanoseconds(form):
    dates = [datetime.datetime(*day) for day in [(2024, 2, 29), (9999, 12, 31), (1600, 2, 29), (2300, 3, 1)]] * 5
    table = pd.DataFrame({"until": [date.strftime(form) for date in dates], "y": ["a", "b"] * 10})
    train, _ = tg.data.table(table, "y", test_path=table.copy())
    days = np.array([date.toordinal() for date in dates])
    assert train.tensors[0][:, 0].tolist() == pytest.approx((days - days.mean()) / days.std(), abs=1e-6)
    assert train.encoder.state_dict()["columns"][0]["mean"] == days.mean() - datetime.date(1970, 1, 1).toordinal()
