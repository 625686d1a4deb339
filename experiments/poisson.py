"""Mixed Poisson regression by GPBoost, on new or on partly shared effects (figures 4 and 5)."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import cvc_torch as cvc
from cvc_torch.inputs import Floats
from cvc_torch.seeding import stream
from experiments import figures, study, tables
from experiments.panel import Panel, normal_rule
from experiments.truth import Remembered

ENTITIES, DAYS, FOLDS = 10, 5, 11
FEATURES, INTERCEPT, COEFFICIENT, VARIANCES = 20, 0.2, 0.2, (0.7**2, 0.4**2)
# The paper's loss leaves out log y!, which changes no bias, but does change the spread.
KERNEL = cvc.Loss("poisson_kernel", l1=np.positive, l2=np.log)
_LARGE_RATE = 30


@dataclass(frozen=True, kw_only=True)
class Preset:
    """The defaults are the paper's, whose 200 and 600 draws make 100 and 300 pairs a fold.

    Attributes:
        linear_pairs: Bootstrap pairs for the linear approximation, with new and shared entities.
        refit_pairs: The same for refits.
    """

    samples: int = 1000
    linear_pairs: tuple[int, int] = (100 * FOLDS, 300 * FOLDS)
    refit_pairs: tuple[int, int] = (100 * FOLDS, 300 * FOLDS)


PRESETS = {
    "paper": Preset(),
    "cpu": Preset(samples=300, linear_pairs=(10 * FOLDS,) * 2, refit_pairs=(FOLDS, FOLDS)),
    "quick": Preset(samples=2, linear_pairs=(FOLDS, FOLDS), refit_pairs=(2, 2)),
}
ESTIMATORS = tables.estimators(
    "linear", paper_refit="Paper (refit)", oracle="Refit, true generator"
)
SCENARIOS = {"new": "New entities and days", "shared": "Known entities, new days"}


def simulate(index: int) -> tuple[Panel, Floats, Floats, Floats, Floats]:
    """The design, X, y, the fixed part of each row's true score, and its entity's effect."""
    rng = stream(index, "poisson")
    panel = Panel.draw(ENTITIES, DAYS, rng)
    X = rng.uniform(-0.5, 0.5, (len(panel), FEATURES))
    scores = INTERCEPT + COEFFICIENT * X.sum(axis=1)
    entity, day = np.sqrt(VARIANCES)[:, None] * panel.normals(rng)
    return panel, X, rng.poisson(np.exp(scores + entity + day)).astype(float), scores, entity


def truth(scores: Floats, kept: Floats, variance: float) -> dict[str, float]:
    """The mean loss of `scores` when the log rate is `kept` plus a new effect of this variance."""
    kernel = np.mean(np.exp(scores) - scores * np.exp(kept + variance / 2))
    nodes, weights = normal_rule(variance)
    constant = np.mean(_mean_log_factorial(np.exp(kept[:, None] + nodes)) @ weights)
    return {"poisson_nll": kernel + constant, KERNEL.name: kernel}


def _mean_log_factorial(rates: Floats) -> Floats:
    """E log y! at each rate: by summation, or by Stirling's series where that is as close."""
    counts = np.arange(4 * _LARGE_RATE)
    log_factorials = special.gammaln(counts + 1)
    log_chances = counts * np.log(rates)[..., None] - rates[..., None] - log_factorials
    series = rates * (np.log(rates) - 1) + np.log(2 * np.pi * np.e * rates) / 2 - 1 / (12 * rates)
    return np.where(rates < _LARGE_RATE, np.exp(log_chances) @ log_factorials, series)


def sample(preset: Preset, index: int) -> dict[str, float]:
    """Every estimator on one data set, for both kinds of future."""
    panel, X, y, true_scores, entity = simulate(index)
    futures = {"new": (true_scores, sum(VARIANCES)), "shared": (true_scores + entity, VARIANCES[1])}
    found = {}
    for scenario, linear_pairs, refit_pairs in zip(
        SCENARIOS, preset.linear_pairs, preset.refit_pairs, strict=True
    ):
        validate = partial(
            cvc.cross_validate,
            Remembered(cvc.GPBoostLearner()),
            X,
            y,
            effects=panel.effects(same_entities=scenario == "shared"),
            family="poisson",
            cv=FOLDS,
            metrics=["poisson_nll", KERNEL],
            pairs=refit_pairs,
            seed=index,
            progress=False,
        )
        with study.quietly():
            paper = validate(generator="paper", method="linear", pairs=linear_pairs)
            results = {
                "paper": paper,
                "paper_refit": validate(generator=paper.generator),
                "oracle": validate(generator=cvc.Generator(true_scores, VARIANCES), pairs=FOLDS),
                "default": validate(),
            }
        found |= study.columns(scenario, truth(paper.predictions, *futures[scenario]), results)
    return found


def report(samples: pd.DataFrame, folder: Path) -> str:
    """Figures 4 and 5 and the tables."""
    for number, (scenario, title) in enumerate(SCENARIOS.items(), start=4):
        path = folder / f"paper_{number}_poisson_{scenario}.png"
        figures.densities(samples, {scenario: f"Poisson, {title.lower()}"}, ESTIMATORS, path)
    return tables.report(samples, SCENARIOS, ESTIMATORS)


main = partial(study.main, "poisson", __doc__, PRESETS, sample, report)

if __name__ == "__main__":
    main()
