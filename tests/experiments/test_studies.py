import json

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from sklearn.metrics.pairwise import haversine_distances

import cvc_torch as cvc
import data_scripts.airbnb
import data_scripts.celeba
from experiments import airbnb, celeba, logistic, poisson, study
from experiments.panel import Panel

pytestmark = pytest.mark.usefixtures("few_refits")


@pytest.fixture(scope="module")
def faces(tmp_path_factory):
    """Noise for 32 people, brighter in the middle when they smile."""
    rng, source = np.random.default_rng(0), tmp_path_factory.mktemp("faces")
    (source / "img_align_celeba").mkdir()
    people = np.arange(32).repeat(6)
    smiles = 2 * rng.normal(size=32)[people] + rng.logistic(size=len(people)) > 0
    names = [f"{row:06d}.jpg" for row in range(len(people))]
    for name, smile in zip(names, smiles, strict=True):
        pixels = rng.integers(200, size=(24, 24, 3), dtype=np.uint8)
        pixels[10:14] += np.uint8(20 * smile)
        Image.fromarray(pixels).save(source / "img_align_celeba" / name)
    for table, column in {
        "identity_CelebA": {"identity": people},
        "list_attr_celeba": {"Smiling": 2 * smiles - 1},
    }.items():
        pd.DataFrame({"image_id": names, **column}).to_csv(source / f"{table}.csv", index=False)
    prepared = tmp_path_factory.mktemp("prepared") / "celeba"
    data_scripts.celeba.prepare(source, prepared, size=(24, 24))
    return prepared


@pytest.fixture(scope="module")
def listings(tmp_path_factory):
    """Thirty streets of ten listings, with hot water depending on the street and the host."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("listings")
    street, host = np.arange(30).repeat(10), rng.integers(40, size=300)
    scores = rng.normal(size=30)[street] + 2 * rng.normal(size=40)[host] + rng.logistic(size=300)
    coords = rng.uniform(0, 0.1, (30, 2))[street] + rng.normal(0, 1e-4, (300, 2))
    columns = {
        "id": range(300),
        "host_id": host,
        "longitude": 114 + coords[:, 0],
        "latitude": 22 + coords[:, 1],
        "price": np.round(100 * np.exp(rng.normal(size=40)[host] + scores / 4)),
        "beds": rng.choice([1, 2, np.nan], 300),
        "amenities": [json.dumps(["TV", "Hot water"][: 1 + (score > 0)]) for score in scores],
    }
    pd.DataFrame(columns).to_csv(folder / "listings.csv", index=False)
    data_scripts.airbnb.prepare(str(folder / "listings.csv"), folder / "city.csv")
    return folder / "city.csv"


@pytest.mark.parametrize(
    ("module", "data", "figures"),
    [
        (logistic, None, "123"),
        (poisson, None, "45"),
        (celeba, "faces", "6"),
        (airbnb, "listings", "7"),
    ],
    ids=["logistic", "poisson", "celeba", "airbnb"],
)
def test_the_quick_preset(module, data, figures, request, tmp_path, capsys, monkeypatch):
    if not data:
        monkeypatch.setattr(module, "FOLDS", 3)
    paths = [str(request.getfixturevalue(data))] if data else []
    module.main(arguments=[*paths, "--preset", "quick", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert all(f"| {name} |" in printed for name in module.ESTIMATORS.values())
    assert "".join(sorted(path.name.split("_")[1] for path in tmp_path.glob("*.png"))) == figures
    samples = pd.DataFrame(json.loads(path.read_text()) for path in tmp_path.glob("samples/*"))
    assert np.isfinite(samples.filter(regex="^(?!.*/units/)")).all(axis=None)
    truths = samples.filter(like="/truth")
    assert truths.shape[0] == 2
    assert truths.shape[1] >= 3
    assert (truths.filter(regex="log_loss|poisson").nunique() == 2).all()


@pytest.mark.parametrize(
    ("module", "data", "message"),
    [
        (celeba, "faces", "needs images of 400 identities"),
        (airbnb, "listings", "trains on 100 blocks"),
        (celeba, "tmp_path", "make it with python -m data_scripts.celeba"),
    ],
)
def test_unsuitable_data_is_refused_before_any_work(
    module, data, message, request, tmp_path, capsys
):
    with pytest.raises(SystemExit, match="2"):
        module.main(arguments=[str(request.getfixturevalue(data)), "--out", str(tmp_path / "run")])
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_warnings_are_counted_by_kind():
    rng = np.random.default_rng(0)
    groups = np.arange(300) // 5
    X, y = rng.normal(size=(60, 8))[groups], rng.normal(size=300)
    results = {}
    for name, variance, category in (("default", 0, None), ("wrong", 50, cvc.DisagreementWarning)):
        generator = cvc.Generator(np.zeros(300), [variance, 1])
        options = {"effects": cvc.Clusters(groups), "family": "gaussian", "cv": 3}
        with pytest.warns(category) if category else study.quietly():
            results[name] = cvc.cross_validate(cvc.GLMM(), X, y, generator=generator, **options)
    found = study.columns("s", {"squared_error": 1.0}, results)
    assert (found["s/warned/default"], found["s/warned/wrong"]) == (False, True)
    assert not found["s/trouble/wrong"]
    estimate = results["default"]["squared_error"]
    assert found["s/squared_error/estimate"] == estimate.estimate


def test_the_panel_is_the_papers():
    panel = Panel.draw(10, 5, np.random.default_rng(0))
    counts = pd.crosstab(panel.entity, panel.day).to_numpy()
    assert (np.sort(counts) == [2, 2, 2, 2, 3]).all()
    assert (counts.sum(axis=0) == 22).all()


def test_blocks_are_discs_of_more_than_five_listings():
    rng = np.random.default_rng(0)
    coords = np.array([114, 60]) + rng.uniform(0, 0.01, (400, 2))
    blocks = airbnb.cut_blocks(coords, rng)
    assert blocks.min() == airbnb.NO_BLOCK
    assert blocks.max() > 10
    for block in range(blocks.max() + 1):
        metres = 6_371_000 * haversine_distances(np.radians(coords[blocks == block, ::-1]))
        assert len(metres) > 5
        assert metres.max(axis=1).min() < 93


def test_the_truth_shares_no_unit_with_the_training_rows(faces, listings):
    data = data_scripts.airbnb.load(listings)
    for scenario, new_hosts in (("blocks", False), ("hosts", True)):
        blocks, old, new = airbnb.split(data, airbnb.PRESETS["quick"], scenario, 0)
        assert set(blocks[old]).isdisjoint(blocks[new])
        assert set(data.hosts[old]).isdisjoint(data.hosts[new]) == new_hosts
    people = data_scripts.celeba.load(faces).identities
    old, new = (set(people[rows]) for rows in celeba.split(people, celeba.PRESETS["quick"], 0))
    assert len(old) == len(new) == 15
    assert old.isdisjoint(new)


def test_faces_read_one_by_one_equal_those_read_at_once(faces):
    rows = np.array([7, 0, 31])
    images = celeba.Faces(data_scripts.celeba.load(faces).images, rows, celeba.PRESETS["quick"])
    torch.testing.assert_close(torch.stack([images[k] for k in range(len(images))]), images[:])


def test_the_papers_cnn_takes_whole_photographs():
    net = celeba.make_net(celeba.PRESETS["paper"])
    assert net(torch.zeros(1, 3, 218, 178)).shape == (1, 1)
    assert [layer.in_features for layer in net if hasattr(layer, "in_features")] == [1008, 300]
