"""Checking a call, and writing it down as a plan."""

import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from cvc_torch.design.arguments import checked_study
from cvc_torch.design.budget import DEFAULT_FOLDS
from cvc_torch.diagnostics.design import about_the_design
from cvc_torch.effects.base import Effect, as_effects
from cvc_torch.families import Family
from cvc_torch.findings.finding import issue
from cvc_torch.generator.copula.look_alikes import open_to_look_alikes
from cvc_torch.generator.model import Generator
from cvc_torch.inputs import Inputs, Rows, as_column
from cvc_torch.pipeline.budgeting import twin_reserve
from cvc_torch.plans.encoding import decode, encode, rough_checksum
from cvc_torch.plans.folder import FORMAT, VERSION, Folder, as_json, publish, write
from cvc_torch.plans.jobs import Plan
from cvc_torch.plans.replay import advance
from cvc_torch.plans.state import (
    Elsewhere,
    design_of,
    procedure_of,
    reduced,
    with_reduced_features,
)


def plan(
    y: Any,
    *,
    effects: Effect | Sequence[Effect],
    folder: str | os.PathLike[str],
    X: Inputs = None,
    family: str | Family = "bernoulli",
    offset: Any = None,
    cv: Any = DEFAULT_FOLDS,
    max_fits: int | None = None,
    pairs: int | None = 0,
    metrics: Any = None,
    generator: Generator | None = None,
    confidence: float = 0.95,
    seed: int = 0,
) -> Plan:
    """Write the fits of `cross_validate` as jobs, for your own code to train anywhere.

    The same call again returns the plan that is there, and any other is refused.

    Args:
        folder: Where the plan is kept.
        X: The inputs. They help to lay out a series and to find look-alikes for the twins.
        pairs: Pairs of twins, which give CV_c. There are none unless you ask for a number, or with
            None for as many as `cross_validate` would take.
        metrics: Names only. `Plan.result` takes any others.
        generator: A `Generator` to draw the twins from; by default it is fitted to the jobs.
        y, effects, family, offset, cv, max_fits, confidence, seed: As in `cross_validate`.

    Example:
        >>> import tempfile
        >>> from cvc_torch import Clusters
        >>> y, person = np.random.default_rng(0).normal(size=200), Clusters(np.arange(200) // 5)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study = plan(y, effects=person, folder=folder, family="gaussian", max_fits=5)
        ...     for job in study.pending:
        ...         job.submit(np.full(len(job.test), job.labels.mean()))
        ...     study.result().fits
        5
    """
    options = {"family": family, "offset": offset, "cv": cv, "max_fits": max_fits, "seed": seed}
    options |= {"metrics": metrics, "confidence": confidence}
    return write_plan(folder, X, y, effects, pairs, generator, options)


def write_plan(
    folder: str | os.PathLike[str],
    X: Inputs,
    y: Any,
    effects: Any,
    pairs: int | None,
    generator: Any,
    options: Mapping[str, Any],
    table: dict[str, Any] | None = None,
    numbers: Mapping[str, Rows] | None = None,
) -> Plan:
    """`plan`, with the `options` of `checked_study`.

    Args:
        table: For a plan made from a file, its entry in the header.
        numbers: Each row's "row" and "line" in that file.
    """
    path, n = _checked_folder(folder), len(as_column("y", y))
    _check_storable(options["metrics"], generator)
    effects = as_effects(effects, n, rows_of="y")
    study = checked_study(
        np.zeros((n, 1)) if X is None else X,
        y,
        effects=effects,
        reserved=twin_reserve([Elsewhere()], "auto", pairs, generator),
        **options,
    )
    most_jobs, problem = procedure_of(study, pairs, generator).most_fits, study.problem
    points, cv = reduced(problem.X), options["cv"]
    arguments = {
        **options,
        "y": study.labels,
        "X": np.round(points, 3) + 0.0,
        "effects": [with_reduced_features(own) for own in effects],
        "family": problem.family,
        "offset": problem.offset,
        "cv": None if cv is DEFAULT_FOLDS else cv if isinstance(cv, Integral) else study.folds,
        "metrics": problem.metrics,
        "pairs": pairs,
        "generator": generator,
        "table": table and table["sha256"],
    }
    header = {
        "format": FORMAT,
        "version": VERSION,
        "release": sys.modules["cvc_torch"].__version__,
        "family": encode(problem.family),
        "classes": encode(list(problem.classes)),
        "most_jobs": most_jobs,
        "table": table,
        "arguments": {name: rough_checksum(value) for name, value in arguments.items()},
    }
    # Only the fit of a generator reads the inputs, so no other plan reveals them.
    reads = pairs != 0 and generator is None and open_to_look_alikes(effects) is not None
    stored = tuple(with_reduced_features(own, is_needed=reads) for own in problem.effects)
    state = {
        "problem": {
            "X": points if reads else points[:, :0],
            "family": problem.family,
            "seed": problem.seed,
            "offset": problem.offset,
        },
        "design": design_of(replace(study, problem=replace(problem, effects=stored))),
        "metrics": options["metrics"],
        "pairs": pairs,
        "generator": generator,
        "numbers": numbers or {"row": np.arange(n)},
    }
    _publish(path, header, encode(state))
    # It is too late for these once the jobs have run.
    issue(about_the_design(study), stacklevel=3)
    return Plan(path)


def _publish(path: Path, header: dict[str, Any], state: dict[str, Any]) -> None:
    """Write the plan and its first round, or else check that the plan there is the same."""

    def fill(new: Path) -> None:
        write(new / "plan.json", as_json(header, indent=2))
        write(new / "state.json", as_json(state))

    if not (path / "plan").exists():
        # What could not be read back must fail before any training.
        decode(state)
        publish(path / "plan", fill)
    folder = Folder.open(path)
    written, given = folder.header["arguments"], header["arguments"]
    if changed := [name for name in written if written[name] != given.get(name)]:
        raise ValueError(
            f"folder {str(path)!r} holds a plan that differs in {', '.join(sorted(changed))}; use "
            "a new folder, or open that plan with Plan.load"
        )
    if not folder.rounds():
        advance(folder)


def _checked_folder(folder: Any) -> Path:
    if not isinstance(folder, str | os.PathLike) or folder == "":
        raise TypeError(f"folder must be a path, got {folder!r}")
    path = Path(folder)
    if path.exists() and not path.is_dir():
        raise NotADirectoryError(f"folder {str(folder)!r} is a file")
    if (path / "round-1").exists() and not (path / "plan").exists():
        raise ValueError(f"folder {str(folder)!r} has the jobs of an earlier plan; use a new one")
    return path


def _check_storable(metrics: Any, generator: Any) -> None:
    listed = list(metrics.values()) if isinstance(metrics, dict) else metrics
    listed = listed if isinstance(listed, list | tuple) else [listed]
    if metrics is not None and not all(isinstance(own, str) for own in listed):
        raise TypeError(
            f"metrics must be names, as a plan holds no code; got {metrics!r}. Pass others to "
            "Plan.result"
        )
    if not isinstance(generator, Generator | None):
        raise TypeError(f"generator must be a Generator or None in a plan, got {generator!r}")
