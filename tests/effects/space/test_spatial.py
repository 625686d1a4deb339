import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist
from sklearn.gaussian_process.kernels import RBF, Matern
from sklearn.metrics.pairwise import haversine_distances

import cvc_torch as cvc
from cvc_torch.effects.base import Covariance
from cvc_torch.effects.space.geometry import tiles
from tests.helpers import same

KERNELS = {
    "gaussian": RBF(1.5 / np.sqrt(2)),
    "exponential": Matern(1.5, nu=0.5),
    "matern32": Matern(1.5, nu=1.5),
    "matern52": Matern(1.5, nu=2.5),
}


def outer(root):
    return (root @ root.T).toarray()


@pytest.mark.parametrize("kernel", KERNELS)
def test_factors_give_the_clipped_covariance_within_regions(kernel):
    rng = np.random.default_rng(0)
    coords = rng.uniform(0, 6, (90, 2))
    coords[1] = coords[0]
    region = (coords[:, 0] // 2).astype(int)
    full = 2 * KERNELS[kernel](coords)
    between = full[same(region) == 0].mean()
    values, vectors = np.linalg.eigh((full - between) * same(region))

    effect = cvc.Spatial(coords, regions=region, kernel=kernel)
    factors = effect.factors(Covariance(2.0, 1.5))
    np.testing.assert_allclose(outer(factors.new), vectors * values.clip(0) @ vectors.T, atol=1e-6)
    np.testing.assert_allclose(outer(factors.shared), between)


@pytest.mark.parametrize(("kernel", "tolerance"), [("gaussian", 1e-5), ("exponential", 0.08)])
def test_a_large_region_gets_a_low_rank_root(kernel, tolerance):
    coords = np.random.default_rng(0).uniform(0, 2, (900, 2))
    root = cvc.Spatial(coords, shared=True, kernel=kernel).root(Covariance(1.0, 1.5))
    dense = root.toarray()
    assert np.diff(root.indptr).max() <= 514
    np.testing.assert_allclose(dense @ dense.T, KERNELS[kernel](coords), atol=tolerance)
    np.testing.assert_allclose((dense**2).sum(axis=1), 1, atol=1e-5)


def test_a_short_range_in_a_large_region_keeps_the_neighbours():
    coords = np.random.default_rng(0).uniform(0, 80, (1400, 2))
    root = cvc.Spatial(coords, shared=True).root(Covariance(1.0, 1.5)).toarray()
    exact = KERNELS["gaussian"](coords) - np.eye(1400)
    assert (root @ root.T - np.eye(1400)).sum() == pytest.approx(exact.sum(), rel=0.06)


def test_degrees_become_kilometres_across_the_date_line():
    rng = np.random.default_rng(0)
    degrees = np.column_stack([rng.uniform(179.7, 180.3, 300), rng.uniform(60, 60.4, 300)])
    degrees[:, 0] = (degrees[:, 0] + 180) % 360 - 180
    effect = cvc.Spatial(degrees, block_size=10, lonlat=True)
    arcs = 6371.0088 * haversine_distances(np.radians(degrees[:, ::-1]))
    np.testing.assert_allclose(cdist(effect.points, effect.points), arcs, rtol=1e-5, atol=1e-6)
    widths = [pdist(effect.points[effect.blocks == b]).max(initial=0) for b in set(effect.blocks)]
    assert 10 < max(widths) < 10 * np.sqrt(2) * 1.5


@pytest.mark.parametrize("seed", range(5))
def test_tiles_are_bounded_and_keep_small_regions_whole(seed):
    rng = np.random.default_rng(seed)
    region = np.repeat(np.arange(30), rng.geometric(1 / 30, 30))
    codes = tiles(rng.normal(size=(len(region), 2)), region, 50)
    assert np.bincount(codes).max() <= 50
    for block in np.flatnonzero(np.bincount(region) <= 50):
        assert len(set(codes[region == block])) == 1


@pytest.mark.parametrize(
    ("coords", "options", "message"),
    [
        ([[22.3, 114.2]] * 2, {"lonlat": True, "block_size": 1}, "114.2.*swapped"),
        (pd.DataFrame({"lat": [42], "lon": [-71]}), {"lonlat": True, "block_size": 1}, "swapped"),
        ([[5e5, 4e6]], {"lonlat": True, "block_size": 1}, "degrees"),
        ([[0, np.nan]], {"block_size": 1}, "coords must be finite"),
        (np.zeros((2, 5)), {"block_size": 1}, r"got \(2, 5\)"),
        ([[0, 0]], {}, "regions or block_size"),
        ([[0, 0]], {"block_size": 1, "regions": [0]}, "not both"),
        ([[0, 0]], {"regions": [0, 1]}, "regions has 2 rows but coords has 1"),
        ([[0, 0]], {"block_size": 0}, "block_size must be"),
        ([[0, 0]], {"block_size": 1, "kernel": "rbf"}, "kernel must be one of"),
    ],
)
def test_bad_input(coords, options, message):
    with pytest.raises(ValueError, match=message):
        cvc.Spatial(coords, **options)


def test_one_place_has_one_region_however_it_is_written():
    spellings = [[180, -17], [-180, -17], [180.1, 40], [-179.9, 40], [350, 5], [-10, 5]]
    poles = [[0, 90], [120, 90]]
    blocks = cvc.Spatial(spellings + poles, block_size=50, lonlat=True).blocks
    assert blocks.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
