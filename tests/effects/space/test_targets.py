import dataclasses
import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import wasserstein_distance
from sklearn.gaussian_process.kernels import RBF
from sklearn.metrics.pairwise import haversine_distances
from sklearn.model_selection import GroupKFold, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor

import cvc_torch as cvc
from cvc_torch.design.arguments import checked_study
from cvc_torch.effects.base import Covariance
from cvc_torch.effects.space.nested_regions import nested_regions
from cvc_torch.effects.space.target_checks import as_targets
from tests.helpers import codes, warns

RNG = np.random.default_rng(0)
EVEN, GRID = RNG.random((200, 2)), RNG.random((600, 2))


def clumps(rows=200, count=20, dimensions=2, spread=0.01):
    rng = np.random.default_rng(1)
    centres = rng.random((count, dimensions))
    return centres[np.arange(rows) % count] + rng.normal(0, spread, (rows, dimensions))


CLUMPS = clumps()
Y = np.sin(9 * CLUMPS).sum(axis=1) + RNG.normal(0, 0.3, 200)


def study_of(effects, cv=10):
    n = len(effects[0])
    options = {"family": "gaussian", "cv": cv, "metrics": None, "seed": 0}
    return checked_study(np.zeros((n, 1)), np.arange(n) % 7.0, effects=effects, **options)


def fold_distances(study, coords, metric=cdist):
    folds = study.blocked or study.folds
    return np.concatenate([metric(coords[f.test], coords[f.train]).min(axis=1) for f in folds])


def validate(effect, coords=CLUMPS, y=Y, **options):
    learner = KNeighborsRegressor(3)
    return cvc.cross_validate(learner, coords, y, effects=effect, family="gaussian", **options)


@pytest.fixture(scope="module")
def field():
    return cvc.Spatial(CLUMPS, targets=GRID, variance=1.0, range=0.2)


@pytest.mark.parametrize(
    ("coords", "targets"),
    [
        (CLUMPS, GRID),
        (CLUMPS, np.vstack([clumps(600)[200:], GRID[:400]])),
        (EVEN[:40].repeat(5, axis=0), GRID),
        (clumps(count=40, dimensions=1, spread=0.001), GRID[:, :1]),
        (clumps(count=40, dimensions=3), RNG.random((600, 3))),
    ],
    ids=["clumps", "half in the clumps", "repeated places", "a line", "a volume"],
)
def test_the_folds_match_the_targets_as_well_as_is_reported(coords, targets):
    study = study_of([cvc.Spatial(coords, targets=targets)])
    (effect,) = study.problem.effects
    wanted, found = cdist(targets, coords).min(axis=1), fold_distances(study, coords)
    details, mismatch = effect.design_details(), wasserstein_distance(wanted, found)
    assert mismatch < 0.35 * wanted.mean()
    assert details["random_wasserstein"] > 0.7 * wanted.mean()
    assert details["wasserstein"] == pytest.approx(mismatch, abs=0.02 * wanted.mean())
    assert details["target_distance"] == pytest.approx(np.median(wanted), rel=0.05)
    assert details["test_distance"] == pytest.approx(np.median(found), rel=0.05)
    assert sorted(np.concatenate([fold.test for fold in study.blocked])) == list(range(len(coords)))
    assert np.mean([len(fold.train) for fold in study.blocked]) > 0.85 * len(coords)
    assert effect.design_warnings() == []


def test_every_clump_stands_for_both_near_and_far_targets():
    coords, inside = np.split(clumps(800, spread=0.003), 2)
    study = study_of([cvc.Spatial(coords, targets=np.vstack([inside, GRID[:400]]))])
    rows = np.concatenate([fold.test for fold in study.blocked])
    near = pd.Series(fold_distances(study, coords) < 0.012).groupby(rows % 20).mean()
    assert near.mean() == pytest.approx(0.5, abs=0.1)
    assert near.between(0.05, 0.95).mean() >= 0.8


def test_regions_are_nested_and_find_the_clumps():
    centres = np.indices((4, 3)).reshape(2, -1).T
    partitions = nested_regions(centres.repeat(30, axis=0) + RNG.normal(0, 0.01, (360, 2)))
    for fine, coarse in pairwise(partitions):
        assert pd.Series(coarse).groupby(fine).nunique().max() == 1
    for regions in partitions:
        table = pd.crosstab(regions, np.arange(360) // 30) > 0
        assert len(table) < 16 or table.sum(axis=1).max() == 1
        assert len(table) > 9 or table.sum(axis=0).max() == 1
    assert [partitions[0].max(), partitions[-1].max()] == [359, 1]


@pytest.mark.parametrize(
    ("coords", "targets"),
    [(EVEN, GRID), (CLUMPS, clumps(700)[200:]), (EVEN[:40].repeat(5, 0), EVEN[:40].astype("f4"))],
    ids=["even", "in the clumps", "at the stations"],
)
def test_targets_among_the_data_need_no_correction(coords, targets):
    result = validate(cvc.Spatial(coords, targets=targets), coords)
    e = result["squared_error"]
    assert (e.correction, e.estimate, result.warnings) == (0, e.cv, ())
    assert "targets_among_data" in codes(result)
    # The interval rests on regions, and not on the rows.
    units = result.by_unit()
    sums = units["rows"] * (units["squared_error"] - e.cv) / len(coords)
    assert 20 <= len(units) <= 32
    assert e.standard_error**2 == pytest.approx(1.5 * np.sum(sums**2 / (1 - units["rows"] / 200)))


@pytest.mark.parametrize(("far", "share"), [(GRID + 5, "100%"), (GRID[:150] + 40, "20%")])
def test_targets_out_of_reach_get_a_warning(far, share):
    targets = far if share == "100%" else np.vstack([GRID, far])
    with warns("targets_too_far", share):
        result = validate(cvc.Spatial(EVEN, targets=targets), EVEN, pairs=0)
    assert "targets_among_data" not in codes(result)


def test_the_users_own_folds_are_the_ones_that_are_measured():
    study = study_of([cvc.Spatial(EVEN, targets=GRID)], cv=(3 * EVEN[:, 0]).astype(int))
    (effect,) = study.problem.effects
    expected = np.median(fold_distances(study, EVEN))
    assert effect.design_details()["test_distance"] == pytest.approx(expected, rel=0.03)
    assert codes(effect.design_warnings()) == ["folds_too_far"]


@pytest.mark.parametrize("inside", [0, 400])
def test_folds_that_match_the_targets_already_are_not_corrected_again(inside):
    effect = cvc.Spatial(CLUMPS, targets=np.vstack([clumps(600)[200 : 200 + inside], GRID]))
    splitter = cvc.BlockedKFold(effect, 5)
    e = validate(effect, cv=splitter)["squared_error"]
    predictions = cross_val_predict(KNeighborsRegressor(3), CLUMPS, Y, cv=splitter)
    assert (e.correction, e.estimate) == (0, pytest.approx(np.mean((predictions - Y) ** 2)))


def test_twins_redraw_only_what_the_users_folds_have_not_held_out(field):
    # Half of the clumps stay whole, and the others' rows are dealt at random.
    clump = np.arange(200) % 20
    study = study_of([field], cv=np.where(clump < 10, clump, np.arange(200) // 20) % 5)
    kernel, factors = RBF(0.2 / np.sqrt(2)), study.problem.effects[0].factors(Covariance(1.0, 0.2))
    at_tests = [kernel(CLUMPS[f.test], CLUMPS[f.train]).max(axis=1) for f in study.folds]
    share = kernel(GRID, CLUMPS).max(axis=1).mean() / np.concatenate(at_tests).mean()
    assert study.leaky
    np.testing.assert_allclose(factors.shared.power(2).sum(axis=1), share, atol=0.01)


def test_far_targets_leave_the_splitter_fewer_folds():
    splitter = cvc.BlockedKFold(cvc.Spatial(CLUMPS, targets=GRID + 1), 10)
    tests = [test for _, test in splitter.split()]
    assert splitter.get_n_splits() == len(tests) < 10
    assert sorted(np.concatenate(tests)) == list(range(200))


def test_a_second_effect_is_held_out_too(field):
    host = np.arange(200) // 2
    study = study_of([field, cvc.Clusters(host)])
    assert not any(np.isin(host[fold.test], host[fold.train]).any() for fold in study.blocked)
    found = np.median(fold_distances(study, CLUMPS))
    assert study.problem.effects[0].design_details()["test_distance"] == pytest.approx(found, 0.05)
    assert found > 0.7 * np.median(cdist(GRID, CLUMPS).min(axis=1))


def test_stations_over_time_are_held_out_in_both_ways():
    coords, day = np.tile(EVEN[:30], (12, 1)), np.arange(360) // 30
    study = study_of([cvc.Spatial(coords, targets=GRID), cvc.Temporal(day, block_size=2)], cv=5)
    assert not any(np.isin(day[fold.test], day[fold.train]).any() for fold in study.blocked)
    assert np.mean(fold_distances(study, coords) > 0) > 0.8


@pytest.mark.parametrize("seed", range(8))
def test_any_small_layout_tests_each_row_once_without_what_it_is_linked_to(seed):
    rng = np.random.default_rng(seed)
    n, d, folds = rng.integers([8, 1, 2], [50, 4, 7])
    coords = rng.integers(4, size=(n, d)) + rng.choice([0, 0.02]) * rng.normal(size=(n, d))
    targets = np.vstack([coords[: rng.integers(n)], rng.uniform(-1, 4, (rng.integers(1, 40), d))])
    study = study_of([cvc.Spatial(coords, targets=targets)], cv=int(folds))
    (effect,), folds = study.problem.effects, study.blocked or study.folds
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(n))
    assert not any(effect.rows_linked_to(fold.test)[fold.train].any() for fold in folds)
    expected = wasserstein_distance(cdist(targets, coords).min(1), fold_distances(study, coords))
    assert effect.design_details()["wasserstein"] == pytest.approx(expected, abs=0.03)


def test_twins_share_what_the_targets_have_in_common_with_the_data(field):
    factors = field.factors(Covariance(2.0, 0.2))
    new, shared = ((part @ part.T).toarray() for part in (factors.new, factors.shared))
    kernel = RBF(0.2 / np.sqrt(2))
    np.testing.assert_allclose(new + shared, 2 * kernel(CLUMPS), atol=1e-5)
    share = kernel(GRID, CLUMPS).max(axis=1).mean()
    np.testing.assert_allclose(shared, share * 2 * kernel(CLUMPS), atol=0.02)


def test_a_glmm_predicts_the_field_at_the_targets():
    options = {"X": np.zeros((200, 1)), "y": np.sin(9 * EVEN).sum(axis=1), "family": "gaussian"}
    options["y"] = options["y"] + RNG.normal(0, 0.3, 200)
    first, second = (
        cvc.cross_validate(cvc.GLMM(), effects=cvc.Spatial(EVEN, range=0.3, **own), cv=3, **options)
        for own in ({"targets": EVEN}, {"shared": True})
    )
    np.testing.assert_allclose(first.predictions, second.predictions, atol=0.01)


def test_degrees_are_matched_in_km_across_the_date_line():
    coords, targets = (own * [4, 2] + [178, 60] for own in (CLUMPS, GRID))
    coords[:, 0] = (coords[:, 0] + 180) % 360 - 180
    effect = cvc.Spatial(coords, targets=targets, lonlat=True)
    result = validate(effect, pairs=0)
    arcs = haversine_distances(*(np.radians(own[:, ::-1]) for own in (targets, coords)))
    expected = 6371 * np.median(arcs.min(axis=1))
    assert result.effects[0].details["target_distance"] == pytest.approx(expected, rel=0.02)
    assert np.ptp(result.plot_map().axes[0].collections[1].get_offsets()[:, 0]) < 5


def test_the_map_survives_a_round_trip(field, tmp_path):
    result = validate(field, pairs=4)
    result.save(tmp_path / "map.json")
    loaded = cvc.Result.load(tmp_path / "map.json")
    np.testing.assert_equal(dataclasses.asdict(loaded), dataclasses.asdict(result))
    places, distances = loaded.plot_map().axes
    drawn = places.collections[1].get_offsets().data
    np.testing.assert_array_equal(np.unique(drawn, axis=0), np.unique(CLUMPS, axis=0))
    wanted = cdist(GRID, CLUMPS).min(axis=1)
    assert wasserstein_distance(distances.lines[0].get_xdata(), wanted) < 0.01 * wanted.mean()
    with pytest.raises(ValueError, match="has no map"):
        validate(cvc.Spatial(CLUMPS, shared=True)).plot_map()


def test_many_targets_take_bounded_room(tmp_path):
    effect = cvc.Spatial(EVEN[:, 0], targets=RNG.random(200_000))
    assert len(pickle.dumps(effect)) < 200_000
    result = validate(effect, EVEN)
    result.save(tmp_path / "map.json")
    assert (tmp_path / "map.json").stat().st_size < 100_000
    assert "200000 targets" in str(result)
    assert len(result.plot_map().axes[0].collections[0].get_offsets()) == 1500


def test_nothing_of_the_callers_changes(field):
    before, state = pickle.dumps(field), np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (
        study_of([own], cv=4) for own in (field, cvc.Spatial(CLUMPS, targets=GRID.copy()))
    )
    assert pickle.dumps(field) == before
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    assert [f.test.tolist() for f in first.blocked] == [f.test.tolist() for f in second.blocked]


def test_some_of_the_rows_are_matched_afresh(field):
    rows = np.flatnonzero(np.arange(200) % 20 < 12)
    taken, fresh = (
        [test.tolist() for _, test in cvc.BlockedKFold(effect, 4).split()]
        for effect in (field.take(rows), cvc.Spatial(CLUMPS[rows], targets=GRID))
    )
    assert taken == fresh
    joined = field.take(rows).join(cvc.Spatial(GRID[:5], shared=True))
    assert np.flatnonzero(joined.rows_linked_to(np.array([120]))).tolist() == [*range(120, 125)]


def test_a_splitter_gets_the_regions_as_groups(field):
    (effect,) = (study := study_of([field], cv=GroupKFold(10))).problem.effects
    assert not study.leaky
    assert effect.design_details()["too_far"] < 0.2


def test_score_warns_if_its_rows_are_nearer_to_the_training_rows_than_the_targets(field):
    def scored(coords):
        effect = cvc.Spatial(coords, targets=GRID)
        return cvc.score(Y, 0 * Y, effects=effect, trained_on=field, family="gaussian")

    result = scored(EVEN)
    assert (result.warnings, result.effects[0].details) == ((), {})
    with warns("trained_on_test_units"):
        scored(clumps(400)[200:])


UTM, DEGREES = [180_000, 330_000], [5.7, 50.9]


@pytest.mark.parametrize(
    ("coords", "targets", "options", "message"),
    [
        (EVEN, [[0, np.nan]], {}, "targets must be finite"),
        (EVEN, [], {}, "at least one place"),
        (EVEN, pd.DataFrame(columns=["x", "y"]), {}, "at least one place"),
        (EVEN, np.ones((4, 3)), {}, r"targets must have shape \(m, 2\).*\(4, 3\)"),
        (EVEN, [0.5, 0.5], {}, r"targets must have shape \(m, 2\).*\(2,\)"),
        (EVEN, GRID, {"block_size": 0.2}, "targets or block_size, not both"),
        (EVEN, GRID, {"regions": np.arange(200)}, "targets or regions, not both"),
        (EVEN, GRID, {"shared": True}, "targets or shared, not both"),
        (np.ones((9, 2)), GRID, {}, "two distinct places"),
        (EVEN, 1000 * GRID, {}, "other units.*times 0.001"),
        (1000 * EVEN, GRID, {}, "other units.*times 1000"),
        (3000 * EVEN + UTM, (300 * GRID + UTM) / 1000, {}, "other units.*times 1000"),
        (3000 * EVEN + UTM, (3000 * GRID + UTM) / 0.3048, {}, "other units.*times 0.3048"),
        (3000 * EVEN + UTM, 0.03 * GRID + DEGREES, {}, "one in degrees"),
        (0.03 * EVEN + DEGREES, 3000 * GRID + UTM, {}, "one in degrees"),
        (EVEN + DEGREES, 3000 * GRID + UTM, {"lonlat": True}, "targets must be in degrees"),
        (EVEN + DEGREES, np.radians(GRID + DEGREES), {"lonlat": True}, "times 57.3"),
        (EVEN + DEGREES, (GRID + DEGREES)[:, ::-1], {"lonlat": True}, "swapped"),
        (
            np.add(EVEN, [120, 30]),
            np.add(GRID, [30, 120]),
            {"lonlat": True},
            "targets must.*swapped",
        ),
        (3000 * EVEN + UTM, (3000 * GRID + UTM)[:, ::-1], {}, "swapped"),
        (EVEN * [10, 1], GRID * [1, 10], {}, "swapped"),
        (
            pd.DataFrame(EVEN, columns=["lon", "lat"]),
            pd.DataFrame(GRID, columns=["Latitude", "Longitude"]),
            {},
            "swapped",
        ),
    ],
)
def test_bad_targets(coords, targets, options, message):
    with pytest.raises(ValueError, match=message):
        cvc.Spatial(coords, targets=targets, **options)


@pytest.mark.parametrize("origin", [[0, 0], DEGREES, UTM])
def test_targets_that_are_merely_elsewhere_are_accepted(origin):
    rng, coords = np.random.default_rng(0), EVEN + origin
    for scale, reach in [(0.05, 1), (1, 1), (3.3, 0), (10, 5), (1, 20), (1, 1000)] * 20:
        targets = origin + scale * GRID + reach * rng.uniform(-1, 1, 2)
        np.testing.assert_array_equal(as_targets(targets, coords, [], lonlat=False), targets)
