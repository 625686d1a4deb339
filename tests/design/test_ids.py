"""Ids that split one unit: written in two ways, partly missing, or on both sides of a pair."""

import datetime

import numpy as np
import pandas as pd
import pytest

import cvc_torch as cvc
from cvc_torch.design.overlap import members_of_one_set
from tests.helpers import LeastSquares, clustered, finding, warns

pytestmark = pytest.mark.filterwarnings("error")
DATA = clustered()
OPTIONS = {"family": "gaussian", "cv": 3, "pairs": 0}
LEFT, RIGHT = np.random.default_rng(0).integers(30, size=(2, 600))
NAMES = np.array([f"protein{number}" for number in range(60)])
SCATTERED = np.random.default_rng(0).choice(10**5, 30, replace=False)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (7, "7"),
        (7.0, "7"),
        (7, "7.0"),
        ("7", "7.0"),
        (7, "007"),
        (2.5, "2.5"),
        (2**60, str(2**60)),
        ("ann", "Ann"),
        ("ann", " ann\t"),
        ("ann lee", "ann\xa0 lee"),
        ("ann", "\ufeffann"),
        ("ann", b"ann"),
        ("Zo\xe9", "Zoe\u0301"),
        (("a", 7), ("a ", "7")),
        (datetime.date(2024, 1, 2), pd.Timestamp("2024-01-02")),
    ],
)
def test_one_id_in_two_spellings(one, other):
    labels = pd.Series([one, other, "else"], dtype=object)
    for make in (cvc.Clusters, lambda ids: cvc.Spatial([0, 1, 2], regions=ids)):
        with warns("split_ids", "3 ids and not 2", f"{one!r} and {other!r}"):
            make(labels)


@pytest.mark.parametrize(
    "labels",
    [
        ["007", "7", "70"],
        ["1.1", "1.10", "1"],
        ["1e3", "1000", "NA"],
        [1, "a", -1],
        [str(2**60), str(2**60 + 1), 3],
        [(1, 23), (12, 3), (1, "x")],
        [(1, "007"), (1, "7"), (2, "7")],
    ],
)
def test_distinct_ids_stay_apart_in_silence(labels):
    assert cvc.Clusters(labels).n_blocks == 3


@pytest.mark.parametrize("hole", [np.nan, None, pd.NA, pd.NaT])
def test_a_missing_part_is_refused(hole):
    tuples = [("a", 1), ("a", hole), ("b", hole)]
    nested = [(0, own) for own in tuples]
    for labels in (tuples, pd.Series(tuples), pd.MultiIndex.from_tuples(tuples), nested):
        with pytest.raises(ValueError, match=r"labels has 2 label\(s\) with a missing.* row 1"):
            cvc.Clusters(labels)


@pytest.mark.parametrize("text", ["nan", " ", "<NA>"])
def test_a_missing_value_that_became_text(text):
    with warns("missing_id", repr(text)):
        cvc.Clusters(["a", text])


def test_results_keep_the_warning():
    def untidy(ids):
        return [int(own) if row % 2 else str(own) for row, own in enumerate(ids)]

    with warns("split_ids"):
        effect = cvc.Clusters(untidy(DATA.group))
        options = OPTIONS | {"cv": iter(untidy(DATA.fold))}
        fitted = cvc.cross_validate(
            LeastSquares(), DATA.X, DATA.gaussian, effects=effect, **options
        )
        scored = cvc.score(DATA.gaussian, DATA.fixed, effects=effect, family="gaussian")
    for result in (fitted, scored):
        assert "80 ids and not 40" in finding(result, "split_ids", "effects (clusters)")
    assert "10 ids and not 5" in finding(fitted, "split_ids", "cv")


@pytest.mark.parametrize("make", [cvc.Clusters, lambda ids: cvc.Spatial([0, 1, 2], regions=ids)])
def test_training_units_are_known_in_any_spelling(make):
    known = make([7.0, 8.0, 9.0]).rows_known_to(make(["7", " 09", "80"]))
    assert known.tolist() == [True, False, True]
    days = pd.date_range("2024-01-01", periods=4, tz="UTC")
    known = make(days[:3]).rows_known_to(make(days[1:].tz_convert("Asia/Tokyo")))
    assert known.tolist() == [False, True, True]


def test_predicting_for_known_units_in_another_spelling():
    model = cvc.GLMM().fit(
        DATA.X, DATA.gaussian, effects=cvc.Clusters(DATA.group), family="gaussian"
    )
    effect = cvc.Clusters(["7"])
    with warns("split_ids", "7 and '7'"):
        model.predict(DATA.X[:1], effects=effect)


@pytest.mark.parametrize(
    ("left", "right"),
    [
        (NAMES[LEFT], NAMES[RIGHT]),
        (NAMES[LEFT], NAMES[RIGHT + 20]),
        (pd.Categorical(NAMES[LEFT]), np.char.upper(NAMES[RIGHT])),
        (SCATTERED[LEFT], SCATTERED[RIGHT].astype(str)),
        (LEFT[LEFT != RIGHT], RIGHT[LEFT != RIGHT]),
        np.triu_indices(30, 1),
    ],
    ids=["names", "some names", "respelt", "scattered", "never with itself", "ordered"],
)
def test_pairs_from_one_set(left, right):
    assert len(list(members_of_one_set([cvc.Clusters(left), cvc.Clusters(right)]))) == 1
    assert not list(members_of_one_set([cvc.Clusters(own, shared=True) for own in (left, right)]))


@pytest.mark.parametrize(
    ("left", "right"),
    [
        (LEFT, RIGHT),
        (LEFT[:60], RIGHT[:60] // 3),
        (np.arange(6000) // 10 + 10, np.arange(6000) // 600 * 10 + np.arange(6000) % 10),
        (LEFT.astype(str), RIGHT.astype(str)),
        (1000 + 10 * LEFT, 1000 + 10 * RIGHT),
        (np.where(LEFT, LEFT, 9999), np.where(RIGHT, RIGHT, 9999)),
        (np.array(list("ABCDEF"))[LEFT % 6], np.array(list("ABCDEF"))[RIGHT % 6]),
        (np.where(LEFT, NAMES[LEFT], "other"), np.where(RIGHT, NAMES[RIGHT + 30], "other")),
        (NAMES[LEFT], NAMES[LEFT // 3 * 3]),
        (list(zip(LEFT % 3, LEFT // 3, strict=True)), list(zip(LEFT % 3, RIGHT // 3, strict=True))),
    ],
    ids=[
        "codes",
        "few",
        "by school",
        "text",
        "tens",
        "9999",
        "letters",
        "other",
        "nested",
        "tuples",
    ],
)
def test_unrelated_codings(left, right):
    assert not list(members_of_one_set([cvc.Clusters(left), cvc.Clusters(right)]))


def test_every_entry_point_warns_of_pairs():
    effects = [cvc.Clusters(NAMES[side[:240]]) for side in (LEFT, RIGHT)]
    X, y = DATA.X, DATA.gaussian
    for call in (
        lambda: cvc.cross_validate(LeastSquares(), X, y, effects=effects, **OPTIONS),
        lambda: cvc.compare({"one": LeastSquares()}, X, y, effects=effects, **OPTIONS),
        lambda: cvc.score(y, DATA.fixed, effects=effects, family="gaussian"),
    ):
        with warns("members_of_one_set", " 30 ", "'prot"):
            call()
