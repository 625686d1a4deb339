"""The scoreboard's designs within `max_fits`, against the truth and the baseline kept for them.

It first makes any samples that the scoreboard's folder lacks. The truth is still that of models
trained on four fifths of all the rows, and the baseline still has five folds.
"""

import argparse
import pickle
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import cvc_torch as cvc
from cvc_torch.design.arguments import checked_study
from cvc_torch.effects.base import new_effects
from cvc_torch.effects.blocking import outermost
from cvc_torch.files import replacing
from cvc_torch.pipeline.candidates import as_candidate
from cvc_torch.pipeline.procedure import run_study
from cvc_torch.results.tables import PrintedTable
from experiments import runner
from experiments.scoreboard.command import DESIGNS, kept_references
from experiments.scoreboard.design import Design
from experiments.scoreboard.fitting import Record
from experiments.scoreboard.scoring import judge, score_record

# The others have another number of folds, or take hours.
NAMES = [name for name, own in DESIGNS.items() if own.folds == 5 and name != "celeba_photos"]


def fit_within(design: Design, max_fits: int, data: Path, folder: Path, index: int) -> dict:
    """Make and keep one sample's fits, and tell what kind of design it is."""
    sample = design.draw(index, data)
    rows, learner = sample.data, next(iter(sample.learners.values()))
    options = {"family": design.family, "metrics": design.metrics, "offset": rows.offset}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cvc.CorrectionWarning)
        study = checked_study(
            rows.X,
            rows.y,
            effects=rows.effects,
            seed=index,
            progress=False,
            max_fits=max_fits,
            **options,
        )
        study, outcomes = run_study(study, {"": as_candidate(study, learner)}, "auto", None, None)
    bare = replace(study, problem=replace(study.problem, X=None, advance=print))
    with replacing(folder / f"{index:05d}.pickle") as temporary:
        temporary.write_bytes(pickle.dumps(Record(bare, outcomes, {}, {})))
    return {"crossed": len(outermost(new_effects(study.problem.effects))) > 1}


def judged(name: str, options: argparse.Namespace) -> list[dict]:
    """A row for each metric of a design."""
    design, data = DESIGNS[name], options.data.resolve()
    references = kept_references(design, data, options.scoreboard / name, options, design=name)
    folder = (options.out or Path("runs", f"budget_{options.max_fits}")).resolve() / name
    fit = partial(fit_within, design, options.max_fits, data, folder)
    settings = {"max_fits": options.max_fits}
    kinds = runner.run(fit, len(references), folder, settings=settings, jobs=options.jobs)
    records = [pickle.loads(path.read_bytes()) for path in sorted(folder.glob("*.pickle"))]
    pairs = zip(records, references.to_dict("records"), strict=False)
    samples = pd.DataFrame([score_record(replace(own, references=known)) for own, known in pairs])
    rows = []
    for position, metric in enumerate(records[0].study.problem.metrics):
        own = samples.astype(float).filter(regex=f"^{metric}/")
        own = own.rename(columns=lambda column: column.split("/")[1])
        shown, true = own["estimate"] - own["cv"], own["truth"] - own["full_cv"]
        rows.append(
            judge(samples.astype(float), metric)
            | {"design": name, "metric": metric, "is_first": position == 0, "tuning": design.tuning}
            | {"crossed": bool(kinds["crossed"].any()), "leak": shown.mean() / true.mean()}
            | {"leak_se": (shown - true).sem() / abs(true.mean())}
        )
    return rows


def summary(rows: pd.DataFrame) -> PrintedTable:
    """The means over all metrics. The leak is that of the first, where it is clear of 0."""
    groups = {
        "One effect, tuning": rows[~rows["crossed"] & rows["tuning"]],
        "One effect, held out": rows[~rows["crossed"] & ~rows["tuning"]],
        "Crossed": rows[rows["crossed"]],
    }
    lines = []
    for name, own in groups.items():
        if len(own):
            by_design = (
                own.assign(log=np.log(own["ratio"])).groupby("design")[["log", "coverage"]].mean()
            )
            clear = own[own["is_first"] & (own["leak_se"] < 0.5)]
            lines.append(
                (
                    name,
                    str(len(by_design)),
                    f"{np.exp(by_design['log'].mean()):.2f} ({by_design['log'].sem():.2f})",
                    f"{by_design['coverage'].mean():.1%} ({100 * by_design['coverage'].sem():.1f})",
                    f"{own['width'].mean():.2f}",
                    f"{clear['leak'].mean():.0%} ({100 * clear['leak'].sem():.0f})",
                )
            )
    header = ("", "designs", "RMSE ratio", "coverage", "width", "leak shown")
    return PrintedTable("Means over designs, with their standard errors", header, lines)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.budget", description=__doc__)
    parser.add_argument("designs", nargs="*", help=f"by default all of: {', '.join(NAMES)}")
    parser.add_argument("--max-fits", type=int, default=5)
    parser.add_argument("--data", type=Path, default=Path("data"), help="see docs/data.md")
    parser.add_argument("--scoreboard", type=Path, default=Path("runs", "scoreboard"))
    runner.add_options(parser)
    options = parser.parse_args(argv)
    names = [
        name
        for name in options.designs or NAMES
        if not DESIGNS[name].needs or (options.data / DESIGNS[name].needs).exists()
    ]
    rows = pd.DataFrame([row for name in names for row in judged(name, options)])
    columns = ["design", "metric", "ratio", "ratio_se", "coverage", "width", "leak", "leak_se"]
    print(rows[columns].round(2).to_string(index=False), summary(rows).text(), sep="\n\n")


if __name__ == "__main__":
    main()
