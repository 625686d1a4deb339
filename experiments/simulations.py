"""How much of CV's bias does each method remove, on simulated designs with a known truth?

python -m experiments.simulations clusters
"""

import argparse
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import cvc_torch as cvc
from experiments import runner
from experiments.accuracy import print_summary, record
from experiments.nets import mlp
from experiments.truth import Examined

FEATURES, EPOCHS = 20, 20


@dataclass(frozen=True)
class Data:
    X: np.ndarray
    y: np.ndarray
    effects: list


def labels(rng, X, effect, family="bernoulli"):
    score = 0.6 * X[:, :4].sum(axis=1) + effect
    if family == "poisson":
        return rng.poisson(np.exp(score / 2))
    return score + rng.logistic(size=len(X)) > 0


def revealing(rng, groups, share):
    """Standard normal features, with `share` of their variance set by the groups."""
    own = sum(rng.normal(size=(g.max() + 1, FEATURES))[g] for g in groups) / np.sqrt(len(groups))
    return np.sqrt(share) * own + np.sqrt(1 - share) * rng.normal(size=own.shape)


def clusters(rng, future, count=100, size=20, share=0.5, family="bernoulli"):
    group = np.arange(10_000) if future else np.repeat(np.arange(count), size)
    X = revealing(rng, [group], share)
    effect = 1.5 * rng.normal(size=group.max() + 1)[group]
    return Data(X, labels(rng, X, effect, family), [cvc.Clusters(group)])


def diagnosis(rng, future):
    """One label for each cluster, of which every row is a noisy view."""
    group = np.arange(10_000) if future else np.repeat(np.arange(200), 10)
    traits = rng.normal(size=(group.max() + 1, FEATURES))
    X = (traits[group] + rng.normal(size=(len(group), FEATURES))) / np.sqrt(2)
    return Data(X, labels(rng, traits, 0)[group], [cvc.Clusters(group)])


def crossed(rng, future):
    groups = [np.arange(10_000) if future else rng.integers(q, size=2000) for q in (100, 40)]
    X = revealing(rng, groups, 0.6)
    effect = sum(s * rng.normal(size=g.max() + 1)[g] for s, g in zip((1.2, 1), groups, strict=True))
    return Data(X, labels(rng, X, effect), [cvc.Clusters(g) for g in groups])


def smooth_field(rng, coords, scale, columns=1, waves=300):
    """Fields with variance 1 and the Gaussian kernel of range `scale`, as sums of waves."""
    phases = coords @ rng.normal(0, np.sqrt(2) / scale, (2, waves))
    basis = np.hstack([np.cos(phases), np.sin(phases)]) / np.sqrt(waves)
    return basis @ rng.normal(size=(2 * waves, columns))


def spatial(rng, future, count=100, size=20):
    """Square regions of side 2, scattered on a map so large that new ones are independent."""
    region = np.arange(10_000) if future else np.repeat(np.arange(count), size)
    corners = rng.uniform(0, 50 * np.sqrt(count), (region.max() + 1, 2))
    coords = corners[region] + rng.uniform(0, 2, (len(region), 2))
    smooth = smooth_field(rng, coords, 2.0, FEATURES)
    X = np.sqrt(0.7) * smooth + np.sqrt(0.3) * rng.normal(size=smooth.shape)
    field = 1.5 * smooth_field(rng, coords, 1.5)[:, 0]
    return Data(X, labels(rng, X, field), [cvc.Spatial(coords, regions=region)])


@dataclass(frozen=True)
class Design:
    """How to draw the data, and the other calls whose results stand beside the default's."""

    draw: object
    samples: int = 30
    linear: bool = False
    family: str = "bernoulli"
    folds: int = 10
    variants: tuple[str, ...] = ()


DESIGNS = {
    "clusters": Design(clusters, variants=("hot_start", "last_layer", "paper")),
    "fingerprints": Design(partial(clusters, share=0.95)),
    "few_clusters": Design(partial(clusters, count=8, size=100)),
    "diagnosis": Design(diagnosis),
    "crossed": Design(crossed, variants=("first_effect",)),
    "spatial": Design(spatial, variants=("hot_start", "last_layer")),
    "glmm": Design(clusters, samples=200, linear=True),
    "small_poisson": Design(
        partial(clusters, count=30, size=10, family="poisson"),
        samples=100,
        linear=True,
        family="poisson",
        folds=3,
    ),
}


def sample(name, index):
    design, rng = DESIGNS[name], np.random.default_rng(index)
    data, future = design.draw(rng, False), design.draw(rng, True)
    model = cvc.GLMM() if design.linear else cvc.NetLearner(partial(mlp, FEATURES), epochs=EPOCHS)
    learner = Examined(model, future.X, folds=design.folds)
    options = {"family": design.family, "cv": design.folds, "seed": index, "progress": False}
    run = partial(cvc.cross_validate, learner, data.X, data.y, effects=data.effects, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cvc.CorrectionWarning)
        result = run()
        arguments = {
            "hot_start": {"method": "hot_start", "generator": result.generator},
            "last_layer": {"method": "last_layer", "generator": result.generator},
            "paper": {"generator": "paper"},
            "first_effect": {"effects": data.effects[0]},
        }
        variants = {variant: run(**arguments[variant]) for variant in design.variants}
    row = record(result, learner.truth(result, future.y))
    for metric in result:
        row |= {f"{metric}/{key}": other[metric].corrected for key, other in variants.items()}
        if "first_effect" in variants:
            row[f"{metric}/first_effect_blocked"] = variants["first_effect"][metric].blocked
    return row


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("design", choices=DESIGNS)
    runner.add_options(parser)
    args = parser.parse_args(argv)
    samples = runner.run(
        partial(sample, args.design),
        args.samples or DESIGNS[args.design].samples,
        args.out or Path("runs", f"simulation_{args.design}"),
        settings={"design": args.design},
        jobs=args.jobs,
        dask=args.dask,
    )
    print_summary(samples)


if __name__ == "__main__":
    main()
