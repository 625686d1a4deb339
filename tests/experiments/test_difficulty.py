import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from experiments import difficulty


def test_a_small_bias_is_found_beneath_the_units_difficulty():
    rng = np.random.default_rng(0)
    units = np.arange(200).repeat(rng.integers(1, 9, 200))
    hardness, samples = 0.5 + rng.exponential(size=200)[units], []
    for _ in range(12):
        old = (rng.random(200) < 0.25)[units]
        losses = hardness + 0.05 * rng.normal(size=len(units))
        learner = SimpleNamespace(new_scores=[np.log(np.expm1(losses[~old]))])
        cv = losses[old].mean() - 0.02
        means = {"truth": losses[~old].mean(), "cv": cv, "half": cv + 0.01}
        samples.append(
            {f"s/log_loss/{name}": value for name, value in means.items()}
            | difficulty.columns("s", learner, np.zeros((~old).sum()), units[old], units[~old])
        )
    samples = pd.DataFrame(samples)
    assert (samples["s/log_loss/truth"] - samples["s/log_loss/cv"]).sem() > 0.02

    last_line = difficulty.report(samples, "s", {"cv": "CV", "half": "Half"}).splitlines()[-1]
    bias, error, share, _ = map(float, re.findall(r"[\d.]+", last_line))
    assert 0 < error < 0.002
    assert bias == pytest.approx(0.02, abs=3 * error)
    assert share == pytest.approx(1 / bias, abs=1)
