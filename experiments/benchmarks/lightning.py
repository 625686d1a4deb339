"""What `CorrectedCV` adds to an epoch of the paper's CNN, on small images, generator aside.

python -m experiments.benchmarks.lightning
"""

import argparse
import time
from functools import partial
from typing import Any

import lightning.pytorch as pl
import numpy as np
import torch

import cvc_torch as cvc
from cvc_torch.lightning import CorrectedCV
from experiments.early_stopping import train
from experiments.nets import cnn
from experiments.tables import markdown

CASES = {
    "Twins, 2 pairs": {},
    "`hot_start`": {"method": "hot_start"},
    "`last_layer`": {"method": "last_layer"},
    "`last_layer` on all rows": {"method": "last_layer", "last_layer_share": 1.0},
}
_HOOKS = (
    "on_train_epoch_start",
    "on_train_batch_start",
    "on_validation_start",
    "on_validation_epoch_end",
    "on_train_epoch_end",
)


class Stopwatch(pl.Callback):
    """Splits each epoch's processor time between the callback and everything else.

    Both parts come from the same epoch, so a machine that slows down affects them alike.
    """

    def __init__(self, callback: CorrectedCV) -> None:
        self.inside: list[float] = [0.0]
        self.marks: list[float] = []
        for hook in _HOOKS:
            setattr(callback, hook, partial(self._timed, getattr(callback, hook)))

    def on_train_start(self, *_: Any) -> None:
        self.marks.append(time.process_time())

    def on_train_epoch_end(self, *_: Any) -> None:
        self.marks.append(time.process_time())
        self.inside.append(0.0)

    def _timed(self, hook: Any, *arguments: Any, **keywords: Any) -> None:
        start = time.process_time()
        hook(*arguments, **keywords)
        self.inside[-1] += time.process_time() - start


def main(arguments: list[str] | None = None) -> None:
    """Print the median over epochs, leaving out the first, in which the callback sets up."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clusters", type=int, default=100, help="of 20 rows each")
    parser.add_argument("--size", type=int, default=32, help="the images' height and width")
    parser.add_argument("--epochs", type=int, default=3, help="timed ones")
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    rng, shape = np.random.default_rng(0), (3, options.size, options.size)
    groups = np.repeat(np.arange(options.clusters), 20)
    X = rng.normal(size=(options.clusters, *shape))[groups] + rng.normal(size=(len(groups), *shape))
    y = 1.0 * (rng.logistic(size=len(X)) < rng.normal(size=options.clusters)[groups])
    X, validation = X.astype(np.float32), rng.permutation(len(X))[: len(X) // 5]
    known = {
        "effects": cvc.Clusters(groups),
        "validation": validation,
        "generator": cvc.Generator(np.zeros(len(X)), [1.0]),
    }
    make_net, rows = partial(cnn, shape[1:], padding=2), []
    for name, case in CASES.items():
        callback = CorrectedCV(X, y, **known, **case)
        watch = Stopwatch(callback)
        train(make_net, X, y, validation, [callback, watch], epochs=options.epochs + 1, seed=0)
        added = np.array(watch.inside[1:-1])
        plain = np.diff(watch.marks)[1:] - added
        medians = np.median([plain, added, added / plain], axis=1)
        rows.append([name, *(f"{value:.2f}" for value in medians)])
    print(markdown(["Method", "Plain epoch (s)", "Added (s)", "Added, in epochs"], rows))


if __name__ == "__main__":
    main()
