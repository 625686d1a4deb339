"""Which rows, columns and family the command chooses."""

import gzip

import numpy as np
import pandas as pd
import pytest

from tests.cli.tables import sample_of, save, visits

ILL = ("--target", "ill", "--groups", "patient")


def save_messy(frame, path, form):
    if form == "xlsx":
        frame.to_excel(path, index=False, startrow=2, engine="openpyxl")
    elif form == "parquet":
        frame.to_parquet(path)
    elif form == "gzip":
        path.write_bytes(gzip.compress(frame.to_csv(index=False, sep="\t").encode()))
    else:
        frame = frame.assign(ill=[f" {v.upper()}" if i % 2 else v for i, v in enumerate(frame.ill)])
        text = frame.rename(columns=str.upper).to_csv(index=False, sep=";", decimal=",")
        path.write_bytes(f"Visits in 2024\n\n{text};;;;\n".replace("\n", "\r\n").encode(form))


@pytest.mark.parametrize("form", ["utf-8-sig", "utf-16", "cp1252", "gzip", "xlsx", "parquet"])
def test_a_messy_file_gives_the_original_values(tmp_path, form):
    frame, path = visits(), tmp_path / "visits.xlsx"
    save_messy(frame, path, form)
    sample = sample_of(path, *ILL)
    pd.testing.assert_frame_equal(sample.X.rename(columns=str.lower), frame.iloc[:, 2:])
    assert sample.y.tolist() == (frame.ill == "yes").tolist()
    assert [labels.tolist() for labels in sample.groups.values()] == [frame.patient.tolist()]
    assert sample.target.positive == "yes"


def test_columns_that_are_not_features_are_named_with_the_reason(tmp_path):
    frame, order = visits(), np.random.default_rng(0).permutation(120)
    useless = {
        "n": (order, "row id"),
        "record": (np.cumsum(1 + order), "row id"),
        "visitId": (order * 977, "row id"),
        "key": ([f"k{i}" for i in order], "row id"),
        "remark": ([f"seen by nurse {i % 100}" for i in order], "free text"),
        "story": ([f"a long tale that is told {i % 40} times" for i in order], "free text"),
        "day": ([f"2024-03-{1 + i % 9:02}" for i in order], "dates"),
        "seen": ([f"{1 + i % 9} Mar 2024" for i in order], "dates"),
        "packed": (20240301 + order % 9, "dates"),
        "month": ([f"{2000 + i % 11}-{1 + i % 12:02}" for i in order], "dates"),
        "mixed": ([f"{13 + i % 9}/03/2024" if i % 2 else 45352 + i for i in order], "dates"),
        "visit_date": (45352 + order % 50, "dates"),
        "createdAt": (1.7e9 + order / 2, "dates"),
        "name": ("Mx " + frame.patient, "another name for 'patient'"),
        "site": ("A", "constant"),
        "spare": ("", "empty"),
    }
    for name, (values, reason) in useless.items():
        sample = sample_of(save(frame.assign(**{name: values}), tmp_path), *ILL)
        assert list(sample.features) == ["level", "dose", "ward"]
        assert f"'{name}' ({reason}" in sample.notes[-1]


def test_features_keep_their_meaning(tmp_path):
    order = np.random.default_rng(0).permutation(120)
    frame = visits().assign(
        income=order * 977, room_id=order % 4, paid=order % 7, area=np.where(order % 3, "EU", "NA")
    )
    frame["smokes"] = np.array(["Yes", "no", "n/a"])[order % 3]
    X = sample_of(save(frame, tmp_path), *ILL).X
    assert X.income.tolist() == frame.income.tolist()
    assert X.paid.tolist() == frame.paid.tolist()
    assert X.room_id.tolist() == frame.room_id.astype(str).tolist()
    assert X.area.isna().tolist() == (frame.area == "NA").tolist()
    np.testing.assert_array_equal(X.smokes, np.array([1, 0, np.nan])[order % 3])


@pytest.mark.parametrize(
    ("pattern", "options"), [("%Y%m%d", ""), ("%d/%m/%Y", "--date-format dmy")]
)
def test_dates_that_are_named_as_features_count_in_days(tmp_path, pattern, options):
    days = pd.Series(pd.date_range("2015-01-01", periods=120, freq="MS"))
    path = save(visits().assign(seen=days.dt.strftime(pattern)), tmp_path)
    sample = sample_of(path, *ILL, "--features", "seen", *options.split())
    assert sample.X.seen.tolist() == (days - days[0]).dt.days.tolist()


def test_a_few_quarters_are_categories_and_a_salary_is_no_date(tmp_path):
    frame = visits().assign(term=["2024Q4", "2025Q1"] * 60, salary=[45_000, 46_000, 38_000] * 40)
    X = sample_of(save(frame, tmp_path), *ILL).X
    assert (X.term.tolist(), X.salary.tolist()) == (frame.term.tolist(), frame.salary.tolist())


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--drop LEVEL ward", ["dose"]),
        ("--drop level,ward", ["dose"]),
        ("--features n dose --features patient", ["dose", "n"]),
        ("--shared ward", ["level", "dose"]),
    ],
)
def test_options_choose_the_features(tmp_path, options, expected):
    path = save(visits().assign(n=range(120)), tmp_path)
    assert list(sample_of(path, *ILL, *options.split()).features) == expected


def test_incomplete_rows_are_dropped_from_every_column_and_reported(tmp_path):
    frame = visits().assign(x=np.linspace(0, 1, 120), y=0.5)
    frame.loc[[0, 9], "ill"], frame.loc[[9, 30], "patient"], frame.loc[50, "x"] = "NA", "", np.nan
    sample = sample_of(save(frame, tmp_path), *ILL, "--coords", "x", "y")
    kept = frame.drop([0, 9, 30, 50])
    assert sample.y.tolist() == (kept.ill == "yes").tolist()
    assert sample.X.level.tolist() == kept.level.tolist()
    assert sample.groups["patient"].tolist() == kept.patient.tolist()
    assert sample.columns["x"].tolist() == kept.x.tolist()
    assert sample.notes[1:4] == [
        "Dropped 2 rows with no 'ill' (lines 2, 11).",
        "Dropped 1 row with no 'patient' (line 32).",
        "Dropped 1 row with no 'x' (line 52).",
    ]


@pytest.mark.parametrize(
    ("cells", "options", "family", "positive", "y"),
    [
        ("TRUE false True FALSE", "", "bernoulli", "true", [1, 0, 1, 0]),
        ("-1 1.0 1 -1", "", "bernoulli", 1, [0, 1, 1, 0]),
        ("2 1 1 2", "", "bernoulli", "2", [1, 0, 0, 1]),
        ("Dead alive dead Alive", "", "bernoulli", "dead", [1, 0, 1, 0]),
        ("yes no no no", "--positive NO", "bernoulli", "no", [0, 1, 1, 1]),
        ("none mild none none", "--positive mild", "bernoulli", "mild", [0, 1, 0, 0]),
        ("0 3 1 7", "", "poisson", None, [0, 3, 1, 7]),
        ("3 4 5 4", "", "gaussian", None, [3, 4, 5, 4]),
        ("0 450 120 990", "", "gaussian", None, [0, 450, 120, 990]),
        ("-1 0 1 1", "", "gaussian", None, [-1, 0, 1, 1]),
        ("0 3 1 7", "--family gaussian", "gaussian", None, [0, 3, 1, 7]),
        ("-1 1 1 -1", "--family gaussian", "gaussian", None, [-1, 1, 1, -1]),
    ],
)
def test_the_family_follows_the_target(tmp_path, cells, options, family, positive, y):
    path = save(visits().assign(ill=cells.split() * 30), tmp_path)
    sample = sample_of(path, *ILL, *options.split())
    assert (sample.target.family, sample.target.positive) == (family, positive)
    assert sample.y.tolist() == y * 30
    assert f"family {family}" in sample.notes[0]
    assert ("inferred" in sample.notes[0]) == ("--family" not in options)


@pytest.mark.parametrize(
    ("cells", "options", "labels"),
    [
        ("walk sit run Walk. WALK walk", "", "walk sit run walk walk walk"),
        ("hid hId hEd hed a A", "", "hid hId hEd hed a A"),
        ("none mild bad worse NA ?", "", "none mild bad worse"),
        ("01 02 03 01 02 03", "", "01 02 03 01 02 03"),
        ("none mild bad none mild bad", "--family categorical", "none mild bad none mild bad"),
        ("10 2 2.0 -1 NA 10", "--family categorical", "10 2 2 -1 10"),
    ],
)
def test_a_target_of_several_classes(tmp_path, cells, options, labels):
    path = save(visits().assign(ill=cells.split() * 20), tmp_path)
    sample = sample_of(path, *ILL, *options.split())
    assert sample.target.family == "categorical"
    assert sample.labels.astype(str).tolist() == labels.split() * 20
    assert ("inferred" in sample.notes[0]) == (not options)
    first = labels.split()[0]
    assert f"'{first}' ({20 * labels.split().count(first)} rows)" in " ".join(sample.notes)


@pytest.mark.parametrize("cells", ["1 2 3", "none mild bad"])
def test_what_may_be_classes_keeps_its_family_and_gets_a_pointer(tmp_path, cells):
    sample = sample_of(save(visits().assign(ill=cells.split() * 40), tmp_path), *ILL)
    assert sample.target.family != "categorical"
    assert sample.notes[0].endswith("give --family categorical.")


def test_a_slip_or_a_measurement_is_no_class(tmp_path):
    frame = visits()
    frame.loc[7, "ill"] = "yse"
    with pytest.raises(ValueError, match="line 9: 'yse' is the only usable row"):
        sample_of(save(frame, tmp_path), *ILL)
    with pytest.raises(ValueError, match=r"line 2: .* is not a whole number"):
        sample_of(save(frame, tmp_path), "--target", "level", *ILL[2:], "--family", "categorical")
