"""`cvc-torch demo`: the estimate and its interval beside the truth, on simulated patients."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from cvc_torch.files import check_destination, replacing

if TYPE_CHECKING:
    from cvc_torch.inputs import Floats, Rows
    from cvc_torch.results.result import Result

_PATIENTS, _FRESH_PATIENTS, _VISITS, _FEATURES, _FOLDS = 400, 4000, 8, 30, 10
_INTRODUCTION = f"""\
A net learns to predict an illness from {_PATIENTS} simulated patients with {_VISITS} visits each.
How often will it be wrong about new patients?
"""
_ANSWER = """\
  Our estimate               {estimate:.1%}  (95% interval: {low:.1%} to {high:.1%})
  The truth                  {truth:.1%}  (measured on {fresh:,} new patients)
  Ordinary cross-validation  {cv:.1%}  (it tests on patients that the net has seen)

The truth lies {where} the interval. Below, zero_one is this error rate, CV_c is cross-validation
(CV) with its bias removed, and blocked CV holds whole patients out.
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of the command."""
    parser.add_argument("--seed", type=int, default=0, help="the simulation's seed (default: 0)")
    parser.add_argument(
        "--plot",
        type=Path,
        default=Path("cvc-torch-demo.png"),
        metavar="FILE",
        help="where to save the plot (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> None:
    """Print the answer in words and as a table, and save the plot."""
    from cvc_torch.results.plots import add_legend
    from cvc_torch.results.tables import PrintedTable

    check_destination("--plot", args.plot)
    print(_INTRODUCTION, flush=True)
    result, truth = simulate(args.seed)
    print(_in_words(result, truth))
    rows = [
        (name, e.estimate, e.interval, truth[name], e.cv, e.corrected, e.blocked)
        for name, e in result.estimates.items()
    ]
    header = ("metric", "estimate", "95% interval", "truth", "CV", "CV_c", "blocked CV")
    print(
        PrintedTable(
            "", header, rows, [f"Warning: {warning}" for warning in result.warnings]
        ).text()
    )

    figure = result.plot()
    for axes, metric in zip(figure.axes, result, strict=False):
        axes.axhline(truth[metric], color="0.4", linestyle="--", label="truth")
    add_legend(figure)
    with replacing(args.plot) as temporary:
        figure.savefig(temporary, dpi=110)
    print(f"\nSaved the plot as {args.plot}")


def _in_words(result: "Result", truth: dict[str, float]) -> str:
    errors, true = result["zero_one"], truth["zero_one"]
    low, high = errors.interval
    return _ANSWER.format(
        estimate=errors.estimate,
        low=low,
        high=high,
        truth=true,
        fresh=_FRESH_PATIENTS,
        cv=errors.cv,
        where="inside" if low <= true <= high else "outside",
    )


def simulate(seed: int) -> tuple["Result", dict[str, float]]:
    """Cross-validate a net on simulated patients, and score the same folds on fresh ones."""
    import numpy as np
    from torch import nn

    import cvc_torch as cvc
    from cvc_torch.inputs import check_integer

    X, y, patient = _patients(check_integer("--seed", seed, minimum=0))
    learner = cvc.NetLearner(
        lambda: nn.Sequential(nn.Linear(_FEATURES, 64), nn.ReLU(), nn.Linear(64, 1)),
        epochs=20,
        lr=2e-3,
    )
    known, fresh = np.split(np.arange(len(y)), [_PATIENTS * _VISITS])
    fold = np.random.default_rng(seed).permutation(known) % _FOLDS
    effects = cvc.Clusters(patient[known], name="patient")
    result = cvc.cross_validate(learner, X[known], y[known], effects=effects, cv=fold, seed=seed)

    fits = [
        cvc.Fit(known[fold != k], y[known][fold != k], test, seed + k)
        for k, test in enumerate(np.split(fresh, _FOLDS))
    ]
    outputs = learner.fit_predict(cvc.Problem(X, cvc.Bernoulli(), seed=seed), fits)
    logits = np.concatenate([scores.values for scores in outputs])
    truth = cvc.score(y[fresh], logits, effects=cvc.Clusters(patient[fresh]), scale="score")
    return result, {metric: truth[metric].estimate for metric in truth}


def _patients(seed: int) -> tuple["Floats", "Floats", "Rows"]:
    """Each patient has a risk of their own, and features by which a net can recognise them."""
    import numpy as np

    rng = np.random.default_rng(seed)
    count = _PATIENTS + _FRESH_PATIENTS
    patient = np.repeat(np.arange(count), _VISITS)
    traits, visit = rng.normal(size=(count, _FEATURES)), rng.normal(size=(len(patient), _FEATURES))
    X = 0.85 * traits[patient] + 0.5 * visit
    score = X[:, :4].sum(axis=1) + 2 * rng.normal(size=count)[patient]
    return X, (score + rng.logistic(size=len(score)) > 0).astype(float), patient
