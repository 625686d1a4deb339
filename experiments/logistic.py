"""Mixed logistic regression by GPBoost, on new entities and new days (figures 1 to 3)."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import cvc_torch as cvc
from cvc_torch.inputs import Floats
from cvc_torch.seeding import stream
from experiments import figures, study, tables
from experiments.panel import Panel, normal_rule
from experiments.truth import Remembered

FEATURES, COEFFICIENT, VARIANCES, FOLDS = 10, 0.5, (1.0, 0.25), 11
# The smaller models of figure 3 see only the first few features.
SMALLER = (2, 7)


@dataclass(frozen=True, kw_only=True)
class Preset:
    """The defaults are the paper's, where 100 pairs a fold make its 200 draws.

    Attributes:
        linear_pairs: Bootstrap pairs for the linear approximation.
        refit_pairs: Bootstrap pairs for refits; None leaves the library's default.
        smaller_models: Whether to fit the other two models, for figure 3.
    """

    samples: int = 2000
    entities: int = 10
    days: int = 5
    linear_pairs: int = 100 * FOLDS
    refit_pairs: int | None = None
    smaller_models: bool = True


PRESETS = {
    "paper": Preset(),
    "cpu": Preset(samples=1000, linear_pairs=10 * FOLDS, refit_pairs=FOLDS),
    # Not in the paper: with more clusters, the default generator's adjustment must fade.
    "large": Preset(
        samples=100,
        entities=50,
        days=25,
        linear_pairs=4 * FOLDS,
        refit_pairs=FOLDS,
        smaller_models=False,
    ),
    "quick": Preset(samples=2, linear_pairs=2 * FOLDS, refit_pairs=2),
}
ESTIMATORS = tables.estimators(
    "linear", linear="Linear, default generator", oracle="Refit, true generator"
)


def simulate(preset: Preset, index: int) -> tuple[Panel, Floats, Floats, Floats]:
    """The design, X, y, and the fixed part of each row's true score."""
    rng = stream(index, "logistic")
    panel = Panel.draw(preset.entities, preset.days, rng)
    noise = rng.normal(size=(len(panel), FEATURES))
    X = (sum(panel.normals(rng, FEATURES)) + np.sqrt(1.5) * noise) / 2
    scores = COEFFICIENT * X.sum(axis=1)
    y = rng.random(len(panel)) < expit(scores + np.sqrt(VARIANCES) @ panel.normals(rng))
    return panel, X, y.astype(float), scores


def truth(scores: Floats, true_scores: Floats) -> dict[str, float]:
    """What out-of-fold scores would earn on average, at the same X under new effects."""
    nodes, weights = normal_rule(sum(VARIANCES))
    chances = expit(true_scores[:, None] + nodes) @ weights
    pairs = np.outer(chances, 1 - chances)
    np.fill_diagonal(pairs, 0)
    return {
        "log_loss": np.mean(np.logaddexp(0, scores) - chances * scores),
        "zero_one": np.mean(np.where(scores > 0, 1 - chances, chances)),
        "auc": np.average((1 + np.sign(scores[:, None] - scores)) / 2, weights=pairs),
    }


def sample(preset: Preset, index: int) -> dict[str, float]:
    """Every estimator on one data set, with estimated and with known variances."""
    panel, X, y, true_scores = simulate(preset, index)
    options = {"cv": FOLDS, "metrics": study.CLASSIFICATION, "seed": index, "progress": False}
    linear = {"method": "linear", "pairs": preset.linear_pairs}
    # Remembered keeps estimating the variances: as in the paper, only the correction knows them.
    validate = partial(cvc.cross_validate, Remembered(cvc.GPBoostLearner()), X, y, **options)
    estimated = partial(validate, effects=panel.effects())
    with study.quietly():
        paper = estimated(generator="paper", **linear)
        default = estimated(pairs=preset.refit_pairs)
        oracle = cvc.Generator(true_scores, VARIANCES)
        known = validate(effects=panel.effects(variances=VARIANCES), generator="paper", **linear)
        results = {
            "estimated": {
                "paper": paper,
                "linear": estimated(generator=default.generator, **linear),
                "oracle": estimated(generator=oracle, pairs=preset.refit_pairs),
                "default": default,
            },
            "known": {"paper": known},
        }
        for features in SMALLER if preset.smaller_models else ():
            # As in the paper, all models are judged by draws from the largest.
            smaller = partial(
                cvc.cross_validate,
                Remembered(cvc.GPBoostLearner()),
                X[:, :features],
                y,
                effects=panel.effects(),
                **options | linear,
            )
            results[f"{features} features"] = {
                "paper": smaller(generator=paper.generator),
                "linear": smaller(generator=default.generator),
            }
    found = {}
    for scenario, own in results.items():
        found |= study.columns(scenario, truth(own["paper"].predictions, true_scores), own)
    return found


def median_errors(samples: pd.DataFrame) -> str:
    """A few fits separate, and their log loss has no bound, so it also needs a robust summary."""
    losses = samples[[f"estimated/log_loss/{name}" for name in ESTIMATORS]]
    errors = losses.sub(samples["estimated/log_loss/truth"], axis="index")
    rows = [
        [title, *(f"{value:{form}}".replace("-", "−") for value in values)]
        for title, values, form in (
            ("Median error", errors.median(), "+.3f"),
            ("Off by more than 1", (errors.abs() > 1).mean(), ".1%"),
        )
    ]
    return tables.markdown(["Log loss", *ESTIMATORS.values()], rows)


def selection(samples: pd.DataFrame, models: dict[str, str]) -> str:
    """Each model's mean log loss by each estimator, and the true loss of the one it picks."""

    def log_losses(name: str) -> np.ndarray:
        return samples[[f"{model}/log_loss/{name}" for model in models]].to_numpy()

    true, rows = log_losses("truth"), []
    by_cv = true[np.arange(len(true)), log_losses("cv").argmin(axis=1)]
    for name in ("truth", "cv", "paper", "linear", "blocked"):
        losses = log_losses(name)
        gain = pd.Series(true[np.arange(len(true)), losses.argmin(axis=1)] - by_cv)
        rows.append(
            [
                ESTIMATORS.get(name, "Truth"),
                *(
                    tables.with_error(own.mean(), own.sem())
                    for _, own in pd.DataFrame(losses).items()
                ),
                "" if name == "cv" else tables.with_error(gain.mean(), gain.sem(), sign="+"),
            ]
        )
    return tables.markdown(["Log loss", *models.values(), "True loss of its pick, less CV's"], rows)


def report(samples: pd.DataFrame, folder: Path) -> str:
    """Figures 1 to 3 and the tables."""
    scenarios = {"known": "Known variances", "estimated": "Estimated variances"}
    for number, (scenario, title) in enumerate(scenarios.items(), start=1):
        path = folder / f"paper_{number}_logistic_{scenario}.png"
        figures.densities(samples, {scenario: f"Logistic, {title.lower()}"}, ESTIMATORS, path)
    text = f"{tables.report(samples, scenarios, ESTIMATORS)}\n\n{median_errors(samples)}"
    models = {f"{count} features": f"{count} features" for count in SMALLER}
    if not tables.metrics_of(samples, next(iter(models))):
        return text
    models["estimated"] = f"{FEATURES} features"
    # Blocked CV's separated fits would put the other lines off the scale.
    unblocked = samples.filter(regex="(?<!/blocked)$")
    figures.means(unblocked, models, ESTIMATORS, folder / "paper_3_logistic_selection.png")
    return f"{text}\n\nModel selection\n\n{selection(samples, models)}"


main = partial(study.main, "logistic", __doc__, PRESETS, sample, report)

if __name__ == "__main__":
    main()
