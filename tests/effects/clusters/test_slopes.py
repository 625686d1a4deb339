"""What `Clusters(slopes=)` accepts, and how it reads it."""

import numpy as np
import pandas as pd
import pytest
import torch

import cvc_torch as cvc
from cvc_torch.effects.base import terms_of
from tests.helpers import Untrainable, codes

GROUP, DAY = np.repeat(np.arange(6), 4), np.tile([0.0, 1, 2, 5], 6)
OTHER = np.random.default_rng(0).normal(size=24)
DATES = pd.Series(pd.Timestamp("2024-02-27") + pd.to_timedelta(DAY, "D"))


def covariates(effect):
    return np.column_stack([term.as_grouping().values for term in effect.slope_terms()])


@pytest.mark.parametrize(
    "slopes",
    [
        DAY.tolist(),
        DAY[:, None].astype(int),
        torch.tensor(DAY, requires_grad=True),
        pd.Series(DAY, dtype="Int64"),
        pd.DataFrame({"day": DAY}),
        pd.to_timedelta(24 * DAY, "h"),
    ],
)
def test_numbers_near_zero_keep_their_origin(slopes):
    effect = cvc.Clusters(GROUP, slopes=slopes)
    np.testing.assert_array_equal(covariates(effect)[:, 0], DAY)
    assert effect.design_notes() == []


@pytest.mark.parametrize(
    "slopes",
    [
        2019 + DAY,
        DATES,
        DATES.to_numpy("datetime64[s]"),
        DATES.dt.date.tolist(),
        DATES.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        DATES.dt.to_period("D"),
    ],
)
def test_years_and_dates_are_measured_from_their_mean(slopes):
    effect = cvc.Clusters(GROUP, slopes=slopes)
    np.testing.assert_allclose(covariates(effect)[:, 0], DAY - 2)
    np.testing.assert_allclose(covariates(effect.take(np.array([3, 7]))), 3)
    (note,) = effect.design_notes()
    assert note.code == "slope_centred"
    assert "2021." in note or ("days" in note and "2024-02-29" in note)


def test_an_origin_outside_the_values_is_kept_with_a_note():
    effect = cvc.Clusters(GROUP, slopes=DAY + 8)
    np.testing.assert_array_equal(covariates(effect)[:, 0], DAY + 8)
    assert codes(effect.design_notes()) == ["slope_off_centre"]


def test_the_slopes_follow_the_first_term_of_every_effect():
    table = pd.DataFrame({"day": DAY, "dose": OTHER})
    first = cvc.Clusters(GROUP, slopes=table, variance=[1, None, 3], name="person")
    terms = terms_of([first, cvc.Clusters(DAY, variance=4, name="visit")])
    assert [term.name for term in terms] == ["person", "visit", "day", "dose"]
    assert [term.variance for term in terms] == [1, 4, None, 3]
    assert [term.is_random_intercept for term in [first, *terms]] == [0, 1, 1, 0, 0]
    assert terms_of(terms) == terms
    table["day"] = 0.0
    np.testing.assert_array_equal(covariates(first)[:, 0], DAY)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slopes": np.full(24, 0.1)}, "is constant, at 0.1"),
        ({"slopes": GROUP}, "constant within every cluster"),
        ({"slopes": pd.DataFrame({"a": DAY, "b": OTHER, "c": 3 - DAY})}, r"\['a', 'c'\].* collin"),
        ({"slopes": np.eye(2)[np.arange(24) % 2]}, "collinear"),
        ({"slopes": np.where(DAY == 2, np.nan, DAY)}, "has 6 missing.* row 2"),
        ({"slopes": DATES.where(DAY != 5)}, "missing.* row 3"),
        ({"slopes": pd.DataFrame({"dose": np.where(DAY, 1, np.inf)})}, r"\(dose\) must be finite"),
        ({"slopes": DAY[:20]}, r"shape \(20, 1\) but labels has 24"),
        ({"slopes": np.empty((24, 0))}, r"shape \(24, 0\)"),
        ({"slopes": "day"}, "columns of values, got 'day'"),
        ({"slopes": pd.Series(list("ab") * 12)}, "numbers or dates"),
        ({"slopes": DAY, "variance": [1, 2, 3]}, "then 1 for the slopes, got 3"),
        ({"slopes": DAY, "variance": [1]}, "then 1 for the slopes, got 1"),
        ({"slopes": DAY, "variance": [1, -2]}, "at least 0, got -2"),
        ({"slopes": DAY, "variance": (1, [2, 3])}, r"must be a number, got \[2, 3\]"),
        ({"variance": [1, 2]}, "one number if there are no slopes"),
    ],
)
def test_bad_slopes_are_refused_before_training(options, message):
    def run():
        effect = cvc.Clusters(GROUP, **options)
        cvc.cross_validate(Untrainable(), OTHER, OTHER, effects=effect, family="gaussian")

    with pytest.raises((ValueError, TypeError), match=message):
        run()


def test_slopes_in_another_order_than_the_labels_are_refused():
    with pytest.raises(ValueError, match="different orders"):
        cvc.Clusters(pd.Series(GROUP), slopes=pd.Series(DAY).sort_values())
