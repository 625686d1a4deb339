"""The simulated designs. Each takes a generator and whether to draw future rows."""

from functools import partial

import numpy as np
from scipy import signal, special
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import cvc_torch as cvc
from experiments import logistic, poisson
from experiments.nets import mlp
from experiments.panel import Panel
from experiments.scoreboard.design import Data, Design, Sample

FEATURES, EPOCHS, FUTURE_ROWS, CLASSES = 20, 20, 10_000, 5


def groups(future, sizes):
    """Clusters of these sizes; future rows each have their own."""
    return np.arange(FUTURE_ROWS) if future else np.repeat(np.arange(len(sizes)), sizes)


def normals(rng, group, *shape):
    """Standard normals of this shape for each group, by row."""
    return rng.normal(size=(group.max() + 1, *shape))[group]


def labels(rng, X, effect, family="bernoulli"):
    score = 0.6 * X[:, :4].sum(axis=1) + effect
    if family == "poisson":
        return rng.poisson(np.exp(score / 2))
    if family == "gaussian":
        return score + rng.normal(size=len(X))
    return score + rng.logistic(size=len(X)) > 0


def revealing(rng, partitions, share, features=FEATURES):
    """Standard normal features, with `share` of their variance set by the groups."""
    own = sum(normals(rng, group, features) for group in partitions) / np.sqrt(len(partitions))
    return np.sqrt(share) * own + np.sqrt(1 - share) * rng.normal(size=own.shape)


def clusters(rng, future, sizes=(20,) * 100, share=0.5, sigma=1.5, family="bernoulli"):
    group = groups(future, sizes)
    X = revealing(rng, [group], share)
    return Data(X, labels(rng, X, sigma * normals(rng, group), family), [cvc.Clusters(group)])


def diagnosis(rng, future):
    """One label for each cluster, of which every row is a noisy view."""
    group = groups(future, [10] * 200)
    traits = rng.normal(size=(group.max() + 1, FEATURES))
    X = (traits[group] + rng.normal(size=(len(group), FEATURES))) / np.sqrt(2)
    return Data(X, labels(rng, traits, 0)[group], [cvc.Clusters(group)])


def two_effects(rng, future, nested):
    """100 clusters crossed with 40, or 160 within 40."""
    if future:
        both = [np.arange(FUTURE_ROWS)] * 2
    elif nested:
        both = [np.arange(1600) // size for size in (10, 40)]
    else:
        both = [rng.integers(count, size=2000) for count in (100, 40)]
    X = revealing(rng, both, 0.6)
    effect = 1.2 * normals(rng, both[0]) + normals(rng, both[1])
    return Data(X, labels(rng, X, effect), [cvc.Clusters(group) for group in both])


def smooth_field(rng, coords, scale, columns=1, waves=300):
    """Fields with variance 1 and the Gaussian kernel of range `scale`, as sums of waves."""
    phases = coords @ rng.normal(0, np.sqrt(2) / scale, (2, waves))
    basis = np.hstack([np.cos(phases), np.sin(phases)]) / np.sqrt(waves)
    return basis @ rng.normal(size=(2 * waves, columns))


def spatial(rng, future, count=100, size=20):
    """Square regions of side 2, scattered on a map so large that new ones are independent."""
    region = groups(future, [size] * count)
    corners = rng.uniform(0, 50 * np.sqrt(count), (region.max() + 1, 2))
    coords = corners[region] + rng.uniform(0, 2, (len(region), 2))
    smooth = smooth_field(rng, coords, 2.0, FEATURES)
    X = np.sqrt(0.7) * smooth + np.sqrt(0.3) * rng.normal(size=smooth.shape)
    field = 1.5 * smooth_field(rng, coords, 1.5)[:, 0]
    return Data(X, labels(rng, X, field), [cvc.Spatial(coords, regions=region)])


def autoregressive(rng, future, count=40, size=25, memory=0.85):
    """Features and errors that each follow an AR(1) within a cluster, and have no intercept."""
    count, size = (FUTURE_ROWS, 1) if future else (count, size)
    shocks = rng.normal(size=(count, size, 9))
    shocks[:, 1:] *= np.sqrt(1 - memory**2)
    series = signal.lfilter([1], [1, -memory], shocks, axis=1).reshape(-1, 9)
    y = labels(rng, series[:, 1:], 1.5 * series[:, 0], "gaussian")
    return Data(series[:, 1:], y, [cvc.Clusters(np.repeat(np.arange(count), size))])


def giant(rng, future):
    """One cluster has 60% of the rows."""
    group = groups(future, [300] + [5] * 40)
    X = revealing(rng, [group], 0.5, 5)
    return Data(X, labels(rng, X, normals(rng, group), "gaussian"), [cvc.Clusters(group)])


def zero_inflated(rng, future):
    """Counts of a species that is absent from half of the sites."""
    site = groups(future, [6] * 60)
    X = revealing(rng, [site], 0.5, 5)
    rates = np.exp(2.5 + 0.3 * X[:, 0] + 0.3 * normals(rng, site)) * (normals(rng, site) > 0)
    return Data(X, rng.poisson(rates), [cvc.Clusters(site)])


def classes(rng, future):
    """Five classes, with an intercept for each cluster and class."""
    group = groups(future, [20] * 50)
    X = revealing(rng, [group], 0.5)
    logits = 1.5 * X[:, :CLASSES] + normals(rng, group, CLASSES)
    return Data(X, (logits + rng.gumbel(size=logits.shape)).argmax(axis=1), [cvc.Clusters(group)])


def slopes(rng, future):
    """Five features, whose coefficients differ from cluster to cluster."""
    group = groups(future, [20] * 20)
    X = rng.normal(size=(len(group), 5))
    y = (X * (1 + normals(rng, group, 5))).sum(axis=1) + rng.normal(size=len(X))
    return Data(X, y, [cvc.Clusters(group, slopes=None if future else X)])


def growth(rng, future, family="gaussian"):
    """Each person has a line over ten visits, and those who start high rise faster."""
    person = groups(future, [10] * 60)
    visit, X = np.arange(len(person)) % 10, revealing(rng, [person], 0.8)
    level, rise = normals(rng, person, 2).T
    y = labels(rng, X, level + 0.15 * (level + rise) * visit, family)
    X[:, -1] = visit / 3
    return Data(X, y, [cvc.Clusters(person, slopes=None if future else visit)])


def exposure(rng, future):
    """Counts over spans that differ a hundredfold."""
    site = groups(future, [10] * 60)
    X, offset = revealing(rng, [site], 0.8, 8), rng.uniform(-1.5, 3, len(site))
    rates = np.exp(0.3 * X[:, :4].sum(axis=1) + 0.4 * normals(rng, site))
    return Data(X, rng.poisson(rates * np.exp(offset)), [cvc.Clusters(site)], offset)


def net(outputs=1):
    return cvc.NetLearner(partial(mlp, FEATURES, outputs=outputs), epochs=EPOCHS)


def selecting(columns):
    return FunctionTransformer(partial(np.take, indices=columns, axis=1))


def on_columns(columns):
    """Logistic regression on some of the features."""
    return make_pipeline(selecting(columns), LogisticRegression())


def simulation(draw, *learners):
    """A design's `draw`, from a function that draws present or future rows."""

    def sample(index, folder):
        rng = np.random.default_rng(index)
        parts = [draw(rng, future) for future in (False, True, False)]
        return Sample(dict(zip("AB", learners, strict=False)), *parts)

    return sample


def paper_logistic(index, folder):
    panel, X, y, true_scores = logistic.simulate(logistic.PRESETS["cpu"], index)
    rng, rows = np.random.default_rng(index), np.arange(FUTURE_ROWS)

    def others(own):
        noise = rng.normal(size=(len(own), logistic.FEATURES))
        X = (sum(own.normals(rng, logistic.FEATURES)) + np.sqrt(1.5) * noise) / 2
        scores = logistic.COEFFICIENT * X.sum(1) + np.sqrt(logistic.VARIANCES) @ own.normals(rng)
        return Data(X, rng.random(len(own)) < special.expit(scores), own.effects())

    return Sample(
        {"A": cvc.GPBoostLearner()},
        Data(X, y, panel.effects()),
        others(Panel(rows, rows)),
        others(panel),
        same_inputs=partial(logistic.truth, true_scores=true_scores),
    )


def paper_poisson(index, folder, shared=False):
    panel, X, y, true_scores, entity = poisson.simulate(index)
    rng, rows = np.random.default_rng(index), np.arange(FUTURE_ROWS)
    known = np.bincount(panel.entity, entity) / np.bincount(panel.entity)
    panels = [panel, Panel(rows % poisson.ENTITIES if shared else rows, rows), panel]

    def others(own):
        X = rng.uniform(-0.5, 0.5, (len(own), poisson.FEATURES))
        entities, days = np.sqrt(poisson.VARIANCES)[:, None] * own.normals(rng)
        scores = poisson.INTERCEPT + poisson.COEFFICIENT * X.sum(axis=1) + days
        rates = np.exp(scores + (known[own.entity] if shared else entities))
        return Data(X, rng.poisson(rates), own.effects(same_entities=shared))

    # No score depends on a new row's own day, so any will do for it.
    days = np.concatenate([own.day % poisson.DAYS for own in panels])
    whole = Panel(np.concatenate([own.entity for own in panels]), days)
    kept = true_scores + shared * entity
    variance = poisson.VARIANCES[1] if shared else sum(poisson.VARIANCES)
    return Sample(
        {"A": cvc.GPBoostLearner()},
        Data(X, y, panel.effects(same_entities=shared)),
        *map(others, panels[1:]),
        all_effects=whole.effects(same_entities=True) if shared else None,
        same_inputs=partial(poisson.truth, kept=kept, variance=variance),
    )


def _design(draw, *learners, tuning, **options):
    return Design(simulation(draw, *learners), tuning, **options)


def _paper(draw, *, tuning, **options):
    return Design(draw, tuning, folds=logistic.FOLDS, pairs=logistic.FOLDS, **options)


_VARIANTS = {
    "hot_start": {"method": "hot_start"},
    "last_layer": {"method": "last_layer"},
    "paper": {"generator": "paper"},
}
_COUNTS = {"family": "poisson", "metrics": ("poisson_nll",)}
_REALS = {"family": "gaussian"}
_small = partial(clusters, sizes=[20] * 40)
_small_counts = partial(clusters, sizes=[10] * 30, family="poisson")
# The labels depend alike on the first four features, so these are equally good.
_halves = on_columns([0, 1, 4, 5, 6]), on_columns([2, 3, 7, 8, 9])
_mirrored = [cvc.Preprocessed(selecting(np.arange(FEATURES)[::way]), net()) for way in (1, -1)]
# These designs are cheap, or noisy, so they get more samples.
_MORE = {"samples": 100}
DESIGNS = {
    "clusters": _design(clusters, net(), tuning=True, variants=_VARIANTS),
    "few_clusters": _design(partial(clusters, sizes=[100] * 8), net(), tuning=True),
    "crossed": _design(partial(two_effects, nested=False), net(), tuning=True),
    "small_poisson": _design(_small_counts, cvc.GLMM(), tuning=True, folds=3, **_COUNTS),
    "paper_logistic": _paper(paper_logistic, tuning=True, **_MORE),
    "ar1": _design(autoregressive, KNeighborsRegressor(), tuning=True, **_REALS, **_MORE),
    "zero_inflated": _design(
        zero_inflated, PoissonRegressor(alpha=1e-4), tuning=True, pairs=10, **_COUNTS, **_MORE
    ),
    "no_leak": _design(partial(_small, sigma=0), net(), tuning=True),
    "equal_linear": _design(_small, *_halves, tuning=True, pairs=5, **_MORE),
    "fingerprints": _design(partial(clusters, share=0.95), net(), tuning=False),
    "diagnosis": _design(diagnosis, net(), tuning=False),
    "nested": _design(partial(two_effects, nested=True), net(), tuning=False),
    "spatial": _design(spatial, net(), tuning=False, samples=30),
    "glmm": _design(clusters, cvc.GLMM(), tuning=False, pairs=100),
    "paper_poisson": _paper(paper_poisson, tuning=False, **_COUNTS),
    "paper_shared": _paper(partial(paper_poisson, shared=True), tuning=False, **_COUNTS),
    "giant": _design(giant, LinearRegression(), tuning=False, **_REALS, **_MORE),
    "classes": _design(classes, net(CLASSES), tuning=False, family="categorical"),
    "slopes": _design(slopes, LinearRegression(), tuning=False, **_REALS, **_MORE),
    "growth": _design(growth, KNeighborsRegressor(), tuning=False, **_REALS),
    "growth_binary": _design(partial(growth, family="bernoulli"), net(), tuning=False),
    "exposure": _design(exposure, PoissonRegressor(alpha=1e-4), tuning=False, **_COUNTS, **_MORE),
    "equal_nets": _design(_small, *_mirrored, tuning=False),
}
