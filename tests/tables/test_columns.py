import random

import numpy as np
import pytest

from cvc_torch.tables import Table, TableError

NAN = float("nan")


def column(*cells, **options):
    return Table({"x": cells}, **options)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1e3", "+2", ".5", "3.", "1.234"], [1000, 2, 0.5, 3, 1.234]),
        (["−1.5", "(2.5)", "3.5-"], [-1.5, -2.5, -3.5]),
        (["1,234", "1,234.5", "12,34,567"], [1234, 1234.5, 1234567]),
        (["1.234", "1.234,5", "0,125"], [1234, 1234.5, 0.125]),
        (["1 234,5", "1'000", "1\u202f000"], [1234.5, 1000, 1000]),
        (["$1,309.00", "-$5", "($2.50)", "7"], [1309, -5, -2.5, 7]),
        (["12,50 €", "3 €"], [12.5, 3]),
        (["57%", "0.7 %", "0"], [0.57, 0.007, 0]),
        (["1", "", "NA", "n/a", "NaN", "#DIV/0!", "-"], [1] + [NAN] * 6),
    ],
)
def test_numbers_as_people_write_them(cells, expected):
    np.testing.assert_array_equal(column(*cells).numbers("x"), expected)


@pytest.mark.parametrize("seed", range(10))
def test_formatted_numbers_come_back(seed):
    rng = random.Random(seed)
    values = [round(rng.gauss(0, 10 ** rng.randrange(8)), 2) for _ in range(30)]
    marks = str.maketrans(",.", rng.choice([",.", ".,", " ,", "'."]))
    assert column(*(f"{v:,.2f}".translate(marks) for v in values)).numbers("x").tolist() == values


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["1", "about 2"], {}, "line 2: 'about 2' is not a number"),
        (["1", "1_000"], {}, "not a number"),
        (["1", "1,23,4"], {}, "not a number"),
        (["1", "-inf"], {}, "not finite"),
        (["1", "1e999"], {}, "not finite"),
        (["1.5", "2.5", "3,5"], {}, "line 3: '3,5' does not use a decimal point"),
        (["1.5"], {"decimal": "comma"}, "as --decimal says"),
        (["5%", "5"], {}, "another unit"),
        (["$5", "€5"], {}, "another unit"),
        (["7", "1,234"], {}, "could be 1234 or 1.234; give --decimal"),
        (["7", "1.234"], {"delimiter": ";"}, "could be 1.234 or 1234"),
    ],
)
def test_doubtful_numbers_are_refused(cells, options, message):
    with pytest.raises(TableError, match=message):
        column(*cells, **options).numbers("x")


def test_the_option_or_other_columns_settle_the_decimal_mark():
    assert column("1,234", decimal="comma").numbers("x") == [1.234]
    assert Table({"x": ["1,234"], "y": ["0.5"]}).numbers("x") == [1234]
    assert Table({"x": ["1,234"], "y": ["0,5"]}).numbers("x") == [1.234]
    assert Table({"x": ["1.234"], "y": ["0,5"]}, delimiter=";").numbers("x") == [1234]
    with pytest.raises(TableError, match="--decimal"):
        Table({"x": ["1.234"], "choices": ["1,2"]}, delimiter=",").numbers("x")


def test_ids_stay_as_written():
    table = column("007", "7", "NA", "", "#N/A", "aB", "Ab", "9007199254740993")
    expected = ["007", "7", "NA", None, None, "aB", "Ab", "9007199254740993"]
    assert table.ids("x").tolist() == expected
    assert "kept 'NA'" in table.notes[0]
    assert "'aB' and 'Ab' look alike" in table.notes[1]
    assert column("7.0", "7", "1e+05").ids("x").tolist() == ["7", "7", "1e+05"]
    assert column("1.0", "1.1", "1.10").ids("x").tolist() == ["1.0", "1.1", "1.10"]
    with pytest.raises(TableError, match="rounded id"):
        column("1.23457E+11").ids("x")


@pytest.mark.parametrize(
    "pair", ["YES no", "True FALSE", "t f", "Y n", "1 0", "1.0 0.0", "1 -1", "WAHR FALSCH"]
)
def test_labels(pair):
    np.testing.assert_array_equal(column(*pair.split(), "NA").labels("x"), [1, 0, NAN])


def test_other_labels_need_the_positive_one():
    table = column("Sick", "well", "SICK", "NA")
    np.testing.assert_array_equal(table.labels("x", positive="sick"), [1, 0, 1, NAN])
    assert column("+", "-").labels("x", positive="+").tolist() == [1, 0]
    assert column("1", "2").labels("x", positive="2").tolist() == [0, 1]
    assert column("TRUE", "FALSE").labels("x", positive="no").tolist() == [0, 1]
    with pytest.raises(TableError, match="'Sick' is not a yes/no label"):
        table.labels("x")
    with pytest.raises(TableError, match="must hold 'dead'"):
        table.labels("x", positive="dead")
    with pytest.raises(TableError, match="one other label"):
        column("a", "b", "c").labels("x", positive="a")
    with pytest.raises(TableError, match="both 0 and -1"):
        column("1", "0", "-1").labels("x")


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        (["", "NA"], "empty"),
        (["Yes", "no", ""], "labels"),
        (["0", "1"], "labels"),
        (["-1", "0", "1"], "numbers"),
        (["1", "2", "3", "4", "five"], "numbers"),
        (["007", "12"], "text"),
        (["M", "F"], "text"),
        (["50-", "55-"], "text"),
        (["1", "2", "3+"], "text"),
    ],
)
def test_kind(cells, kind):
    assert column(*cells).kind("x") == kind


def test_column_look_up():
    table = Table({name: ["1"] for name in ("Host_ID", "Wage", "wage_2", "ph", "pH")})
    assert [table.find(name) for name in (" host id", "WAGE", "pH")] == ["Host_ID", "Wage", "pH"]
    assert "wage" in table
    assert "salary" not in table
    for name, message in [
        ("wgae", "near matches: 'Wage'"),
        ("salary", "the columns are 'Host_ID', 'Wage'"),
        ("PH", "could be 'ph', 'pH'"),
    ]:
        with pytest.raises(TableError, match=message):
            table.find(name)


def test_letters_of_two_yes_no_pairs_are_not_merged():
    assert column("N", "F", "T").kind("x") == column("Y", "T").kind("x") == "text"
    assert column("Y", "T", "y").labels("x", positive="y").tolist() == [1, 0, 1]
    with pytest.raises(TableError, match="both N and F"):
        column("N", "F", "T").labels("x")
    assert column("Y", "N", "t", "f").labels("x").tolist() == [1, 0, 1, 0]
