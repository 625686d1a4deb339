"""Hot water in Airbnb listings: a net trained on some city blocks and judged on others (figure 7).

It runs twice: with the paper's spatial field alone, and with the host as a second effect.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.impute import SimpleImputer
from sklearn.neighbors import BallTree
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler

import cvc_torch as cvc
from cvc_torch.inputs import Floats, Rows
from cvc_torch.seeding import stream
from data_scripts import airbnb
from experiments import difficulty, figures, nets, study, tables
from experiments.truth import Examined

# 0.05 nautical miles, each of which is a minute of arc.
RADIUS = np.radians(0.05 / 60)
FEWEST_LISTINGS = 6
NO_BLOCK = -1


@dataclass(frozen=True, kw_only=True)
class Preset:
    """The defaults are the paper's, whose 20 draws make 10 pairs a fold.

    Attributes:
        blocks: The blocks to train on.
        blocks_with_hosts: The same for the run with hosts, which sees only half of each block.
        new_blocks: The most blocks that give the truth.
    """

    samples: int = 200
    blocks: int = 100
    blocks_with_hosts: int = 200
    new_blocks: int = 500
    folds: int = 10
    hidden: tuple[int, ...] = (100, 20)
    epochs: int = 210
    lr: float = 1e-4
    hot_start_epochs: int = 100
    hot_start_pairs: int = 100
    device: str = "cpu"


PRESETS = {
    "paper": Preset(device=study.best_device()),
    "cpu": Preset(
        samples=30,
        blocks_with_hosts=140,
        epochs=42,
        lr=5e-4,
        hot_start_epochs=20,
        hot_start_pairs=10,
    ),
    "quick": Preset(
        samples=2,
        blocks=12,
        blocks_with_hosts=16,
        new_blocks=16,
        folds=3,
        hidden=(8,),
        epochs=4,
        lr=1e-2,
        hot_start_epochs=2,
        hot_start_pairs=3,
    ),
}
ESTIMATORS = tables.estimators("hot start")
SCENARIOS = {"blocks": "Airbnb, new blocks", "hosts": "Airbnb, new blocks and new hosts"}


def cut_blocks(coords: Floats, rng: np.random.Generator) -> Rows:
    """Discs around random listings, numbered at random. A listing belongs to one at most."""
    places = np.radians(coords[:, ::-1])
    discs = BallTree(places, metric="haversine").query_radius(places, RADIUS)
    blocks, count = np.full(len(coords), NO_BLOCK), 0
    for centre in rng.permutation(len(coords)):
        free = discs[centre][blocks[discs[centre]] == NO_BLOCK]
        if blocks[centre] == NO_BLOCK and len(free) >= FEWEST_LISTINGS:
            blocks[free], count = count, count + 1
    # The first discs are the fullest, so their order must not decide which are trained on.
    return np.append(rng.permutation(count), NO_BLOCK)[blocks]


def split(
    data: airbnb.Listings, preset: Preset, scenario: str, index: int
) -> tuple[Rows, Rows, Rows]:
    """Each listing's block, the rows to train on, and those that give the truth."""
    rng = stream(index, "listings")
    blocks = cut_blocks(data.coords, rng)
    count = preset.blocks_with_hosts if scenario == "hosts" else preset.blocks
    if blocks.max() < count:
        raise ValueError(
            f"this preset trains on {count} blocks and needs more for the truth, but the listings "
            f"make only {blocks.max() + 1}"
        )
    old = (blocks != NO_BLOCK) & (blocks < count)
    new = (blocks >= count) & (blocks < count + preset.new_blocks)
    if scenario == "hosts":
        # Merely dropping the training hosts from the new blocks would leave only small hosts there.
        hosts = np.unique(data.hosts, return_inverse=True)[1]
        known = (rng.random(hosts.max() + 1) < 0.5)[hosts]
        old, new = old & known, new & ~known
    return blocks, np.flatnonzero(old), np.flatnonzero(new)


def make_learner(preset: Preset, features: int) -> cvc.Preprocessed:
    """The net, behind imputation and scaling that each fit learns from its own rows."""
    # arcsinh compresses prices and numbers of nights, and is close to linear on flags.
    scaling = make_pipeline(
        SimpleImputer(strategy="median", keep_empty_features=True),
        FunctionTransformer(np.arcsinh),
        MinMaxScaler(clip=True),
    )
    net = cvc.NetLearner(
        partial(nets.mlp, features, preset.hidden),
        epochs=preset.epochs,
        lr=preset.lr,
        device=preset.device,
        mixed=True,
        hot_start_epochs=preset.hot_start_epochs,
    )
    return cvc.Preprocessed(scaling, net)


def run_scenario(
    data: airbnb.Listings, preset: Preset, scenario: str, index: int
) -> dict[str, float]:
    """Every estimator on one draw of blocks, and perhaps of hosts."""
    blocks, rows, new_rows = split(data, preset, scenario, index)
    effects: list[cvc.Effect] = [cvc.Spatial(data.coords[rows], regions=blocks[rows], lonlat=True)]
    if scenario == "hosts":
        effects.append(cvc.Clusters(data.hosts[rows], name="host"))
    X = data.X.to_numpy()
    learner = Examined(make_learner(preset, X.shape[1]), X[new_rows], folds=preset.folds)
    validate = partial(
        cvc.cross_validate,
        learner,
        X[rows],
        data.y[rows],
        effects=effects,
        cv=preset.folds,
        metrics=study.CLASSIFICATION,
        seed=index,
        progress=False,
    )
    with study.quietly():
        results = {
            "paper": validate(method="hot_start", generator="paper", pairs=preset.hot_start_pairs),
            "default": validate(),
        }
    y_new, hosts = data.y[new_rows], (data.hosts[rows], data.hosts[new_rows])
    found = study.columns(scenario, learner.truth(results["default"], y_new), results)
    return found | difficulty.columns(scenario, learner, y_new, *hosts)


def sample(preset: Preset, path: Path, index: int) -> dict[str, float]:
    """Both scenarios."""
    data, found = airbnb.load(path), {}
    for scenario in SCENARIOS:
        found |= run_scenario(data, preset, scenario, index)
    return found


def describe_data(preset: Preset, path: Path) -> str:
    """A checksum of the data, if it has enough blocks for the preset."""
    data = airbnb.load(path)
    for scenario in SCENARIOS:
        split(data, preset, scenario, index=0)
    return study.checksum(data.X, data.y, data.coords, data.hosts)


def report(samples: pd.DataFrame, folder: Path) -> str:
    """Figure 7 and the tables."""
    figures.densities(samples, SCENARIOS, ESTIMATORS, folder / "paper_7_airbnb.png")
    text = tables.report(samples, SCENARIOS, ESTIMATORS)
    return text + "".join(difficulty.report(samples, own, ESTIMATORS) for own in SCENARIOS)


main = partial(study.main, "airbnb", __doc__, PRESETS, sample, report, describe_data=describe_data)

if __name__ == "__main__":
    main()
