"""Tables for a paper, and numbers for a tracker."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest

import cvc_torch as cvc
from tests.helpers import clustered

DATA = clustered()


def run(predictions):
    effects = cvc.Clusters(DATA.group)
    return cvc.score(DATA.gaussian, predictions, effects=effects, family="gaussian", metrics="mse")


def estimate(value, low=math.nan, high=math.nan):
    return cvc.Estimate(*[math.nan] * 4, estimate=value, interval=(low, high))


def holding(**estimates):
    return replace(run(DATA.fixed), estimates=estimates)


@pytest.mark.parametrize(
    ("values", "digits", "cell"),
    [
        ((0.6612, 0.5791, 0.7333), None, "0.66 [0.58, 0.73]"),
        ((0.6612, 0.6551, 0.6673), None, "0.661 [0.655, 0.667]"),
        ((1234.5678, 1100.1, 1400.9), None, "1235 [1100, 1401]"),
        ((0.1, -0.001, 0.2), None, "0.10 [0.00, 0.20]"),
        ((0.6612, 0.5791, 0.7333), 3, "0.661 [0.579, 0.733]"),
        ((0.5, 0.5, 0.5 + 1e-16), None, "0.500 [0.500, 0.500]"),
        ((0.6612,), None, "0.661 [n/a]"),
        ((math.nan,), None, "n/a"),
    ],
)
def test_a_cell_has_the_digits_that_its_interval_supports(values, digits, cell):
    text = holding(log_loss=estimate(*values)).to_markdown(digits=digits)
    assert text == f"| Metric | Estimate (95% interval) |\n| :-- | --: |\n| log_loss | {cell} |\n"


def test_names_are_escaped():
    result = holding(**{"[a_b] & 5%|_\n": estimate(-0.5, -0.7, 0.1)})
    assert r"| \[a_b\] \& 5%\|\_\\n | -0.50 [-0.70, 0.10] |" in result.to_markdown()
    assert result.to_latex().splitlines() == [
        r"\begin{tabular}{lr}",
        r"\hline",
        r"Metric & Estimate (95\% interval) \\",
        r"\hline",
        r"{[}a\_b] \& 5\%\textbar{}\_\textbackslash{}n & $-$0.50 [$-$0.70, 0.10] \\",
        r"\hline",
        r"\end{tabular}",
    ]
    with pytest.raises(ValueError, match="digits must be at least 0, got -1"):
        result.to_latex(digits=-1)


def test_a_comparison_has_its_differences_and_its_selection():
    comparison = run({"old": 0.7 * DATA.fixed, "new": DATA.fixed, "poor": -DATA.fixed})
    rows = [line[2:-2].split(" | ") for line in comparison.to_markdown(digits=2).splitlines()]
    assert [row[0] for row in rows[2:5]] == list(comparison.ranking)
    gap = comparison.differences["poor"]["mse"]
    assert rows[4][2] == "{:.2f} [{:.2f}, {:.2f}]".format(gap.estimate, *gap.interval)
    assert rows[5][1:] == [f"{comparison.selected['mse']:.2f}", ""]
    assert f"{gap}" == repr(gap)


def test_a_tracker_gets_finite_floats_under_plain_keys():
    loss = np.mean((DATA.gaussian - DATA.fixed) ** 2)
    assert run(DATA.fixed).to_dict()["mse/estimate"] == pytest.approx(loss)
    comparison = run({"knn (k=5)": DATA.fixed, "..": 0.7 * DATA.fixed})
    values = comparison.to_dict()
    assert values["mse/knn _k_5_/estimate"] == pytest.approx(loss)
    assert values["mse/selected_low"] == comparison.selected["mse"].interval[0]
    assert all(type(value) is float and math.isfinite(value) for value in values.values())
    assert all(re.fullmatch(r"\w+(/[\w ]+)+", key) for key in values)
    with pytest.raises(ValueError, match="would both be 'mse/C_1/cv'"):
        run({"C<1": DATA.fixed, "C>1": DATA.fixed}).to_dict()
