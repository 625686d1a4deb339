import numpy as np
import pytest
import torch
from scipy.spatial import KDTree
from torch.utils.data import DataLoader

from cvc_torch import nn

RNG = np.random.default_rng(0)
GROUPS = RNG.permutation(np.repeat(np.arange(41), [*RNG.integers(1, 12, size=40), 90]))
COORDS = RNG.random((2001, 2))
SAMPLERS = [
    lambda seed: nn.ClusterBatchSampler(GROUPS, batch_size=30, seed=seed),
    lambda seed: nn.NearPairBatchSampler(COORDS, batch_size=30, seed=seed),
]


@pytest.mark.parametrize("batch_size", [1, 30, 1000])
def test_batches_hold_whole_clusters(batch_size):
    sampler = nn.ClusterBatchSampler(GROUPS.astype(str), batch_size=batch_size)
    batches = list(sampler)
    assert len(batches) == len(sampler)
    assert sorted(np.concatenate(batches)) == list(range(len(GROUPS)))
    assert sum(len(set(GROUPS[batch])) for batch in batches) == 41


@pytest.mark.parametrize("coords", [COORDS, COORDS[:2], COORDS[:75, 0], np.zeros((40, 3))])
def test_pairs_use_each_row_once(coords):
    sampler = nn.NearPairBatchSampler(coords, batch_size=20)
    batches = list(sampler)
    assert len(batches) == len(sampler)
    assert all(0 < len(batch) <= 20 and len(batch) % 2 == 0 for batch in batches)
    rows = np.concatenate(batches)
    assert len(set(rows)) == len(rows) == len(coords) // 2 * 2


def test_pairs_span_from_neighbours_to_far_rows():
    first, second = np.concatenate(list(nn.NearPairBatchSampler(COORDS))).reshape(-1, 2).T
    distances = np.linalg.norm(COORDS[first] - COORDS[second], axis=1)
    ranks = KDTree(COORDS).query_ball_point(COORDS[first], distances, return_length=True)
    # Of random pairs, 0.5% would be among each other's ten nearest.
    assert np.mean(ranks <= 10) > 0.3
    assert np.mean(ranks > 50) > 0.1


@pytest.mark.parametrize("make", SAMPLERS)
def test_batches_depend_on_seed_and_epoch_alone(make):
    sampler, resumed = make(1), make(1)
    first, second = list(sampler), list(sampler)
    assert first != second
    assert first == list(make(1)) != list(make(2))
    resumed.set_epoch(1)
    loader = DataLoader(torch.arange(len(COORDS)), batch_sampler=resumed)
    assert [batch.tolist() for batch in loader] == second


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nn.ClusterBatchSampler([]), "groups has no rows"),
        (lambda: nn.ClusterBatchSampler(["a", None]), "groups has 1 missing"),
        (lambda: nn.NearPairBatchSampler(COORDS, batch_size=5), "must be even.*got 5"),
        (lambda: nn.NearPairBatchSampler(COORDS[:1]), "at least 2 rows"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
