import datetime
import io
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest

from cvc_torch.tables import Limits, TableError

ROWS = [["id", "dose", "ill"], ["007", 1.234, True], [7, 2.0, False], ["NA", None, True]]


def workbook(edit=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if edit:
        edit(book.worksheets[0])
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


def parquet():
    frame = pd.DataFrame(
        {
            "id": pd.Categorical(["007", "7", "NA"]),
            "dose": np.array([1.234, 2, np.nan], dtype=np.float32),
            "ill": [True, False, True],
        },
        index=[5, 3, 9],
    )
    return frame.to_parquet()


@pytest.mark.parametrize(
    "make",
    [
        parquet,
        lambda: workbook(Data=ROWS),
        lambda: workbook(Data=[["Trial"], [], *([None, *row] for row in ROWS)]),
        lambda: workbook(Notes=[["Read me"], ["Doses in mg"]], Data=ROWS, Empty=[]),
    ],
)
@pytest.mark.parametrize("decimal", [None, "comma"])
def test_stored_values_read_like_a_clean_csv(read, make, decimal):
    table = read(make(), decimal=decimal)
    assert table.columns == ("id", "dose", "ill")
    assert table.ids("id").tolist() == ["007", "7", "NA"]
    np.testing.assert_array_equal(table.numbers("dose"), [1.234, 2, np.nan])
    assert table.labels("ill").tolist() == [1, 0, 1]


def test_several_tables_need_a_sheet(read):
    data = workbook(First=ROWS, Second=ROWS[:3])
    assert len(read(data, sheet="second")) == len(read(data, sheet="2")) == 2
    with pytest.raises(TableError, match=r"'First', 'Second' each hold a table.*--sheet"):
        read(data)
    with pytest.raises(TableError, match="no sheet 'Third'"):
        read(data, sheet="Third")


def test_cells_are_read_as_the_sheet_shows_them(read):
    def edit(sheet):
        sheet.merge_cells("A2:A3")
        sheet["B2"].number_format = "000"

    day = datetime.datetime(2024, 2, 1)
    rows = [["g", "id", "day", "x"], ["a", 7, day, 1.234], [None, 7, day, "2,5"], ["b", 8, day, 3]]
    table = read(workbook(edit, Data=rows))
    assert table.ids("g").tolist() == ["a", "a", "b"]
    assert table.ids("id").tolist() == ["007", "7", "8"]
    assert table.text("day")[0] == "2024-02-01"
    assert table.numbers("x").tolist() == [1.234, 2.5, 3]


def test_a_formula_without_a_value_is_refused(read):
    with pytest.raises(TableError, match="formula in cell B2"):
        read(workbook(Data=[["a", "b"], [1, "=A2*2"]]))


def test_long_parquet_ids_keep_their_digits_or_are_refused(read):
    big = [2**60, 2**60 + 1]
    frame = pd.DataFrame({"int": big, "decimal": map(Decimal, big), "float": map(float, big)})
    table = read(frame.to_parquet())
    assert table.ids("int").tolist() == table.ids("decimal").tolist() == list(map(str, big))
    assert table.numbers("float").tolist() == [2.0**60] * 2
    with pytest.raises(TableError, match="rounded id"):
        table.ids("float")


@pytest.mark.parametrize("make", [parquet, lambda: workbook(Data=ROWS)])
def test_damage_and_size_are_refused(read, make):
    with pytest.raises(TableError, match="damaged"):
        read(make()[:-100])
    with pytest.raises(TableError, match="limit of 2 rows"):
        read(make(), limits=Limits(rows=2))


def test_a_workbook_is_measured_unpacked(read):
    data = workbook(Data=ROWS)
    with pytest.raises(TableError, match="over the limit"):
        read(data, limits=Limits(megabytes=2 * len(data) / 1e6))


def test_another_zip_is_refused(read):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        archive.writestr("table.csv", "a,b\n1,2\n")
    with pytest.raises(TableError, match="zip archive but no xlsx"):
        read(data.getvalue())
