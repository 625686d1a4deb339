"""`cvc-torch evaluate`: `cross_validate` on the columns of a table."""

import argparse
import sys
from contextlib import redirect_stdout
from dataclasses import replace
from typing import TYPE_CHECKING

from cvc_torch.cli import output
from cvc_torch.cli.arguments import add_arguments, settle_arguments
from cvc_torch.cli.messages import counted, say
from cvc_torch.cli.places import read_places
from cvc_torch.cli.sample import Sample, select
from cvc_torch.cli.target import Target
from cvc_torch.tables import read_table, reading_options
from cvc_torch.tables.errors import quote

if TYPE_CHECKING:
    from cvc_torch.results.result import Result

__all__ = ["add_arguments", "run"]


def run(args: argparse.Namespace) -> None:
    """Print the result, and write the files that were asked for."""
    settle_arguments(args)
    output.check_destinations(args)
    table = read_table(args.table, **reading_options(args))
    sample = select(table, args)
    _check_size(sample, args.folds)
    _check_model(sample, args.model)
    places, place_notes = read_places(args, sample.roles.coords)

    # Imported late, so that a mistake above is reported without the wait for torch.
    from cvc_torch.cli.effects import build_effects, build_folds
    from cvc_torch.cli.models import build_features, build_learner, choose_metrics
    from cvc_torch.validation import cross_validate

    metrics = choose_metrics(args.metrics, sample)
    effects, region_notes = build_effects(sample, places, args)
    folds = build_folds(sample, args)
    learner = build_learner(args.model, sample, effects)
    X, feature_notes = build_features(sample, effects)
    notes = [*sample.notes, *place_notes, *region_notes, *feature_notes]
    for note in (*table.notes, *notes):
        say(note)
    say(f"Cross-validating the {args.model} model on {counted(len(sample.y), 'row')}.")
    with redirect_stdout(sys.stderr):
        result = cross_validate(
            learner,
            X,
            sample.labels,
            effects=effects,
            family=sample.target.family,
            offset=sample.offset,
            cv=folds,
            pairs=args.pairs,
            metrics=metrics,
            confidence=args.confidence,
            seed=args.seed,
            n_jobs=args.jobs,
            cache=args.cache,
        )
    title = f"{sample.target.name}, predicted by the {args.model} model"
    output.report(_with_class_names(result, sample.target), title, notes, args)


def _with_class_names(result: "Result", target: Target) -> "Result":
    """The result with the file's own names for two classes, which were passed as 0 and 1."""
    if target.positive is None:
        return result
    confusion = replace(result.confusion, classes=target.classes) if result.confusion else None
    return replace(result, positive=target.positive, classes=target.classes, confusion=confusion)


def _check_model(sample: Sample, model: str) -> None:
    if sample.target.is_categorical and model != "mlp":
        count = len(sample.target.classes)
        advice = ", or --family bernoulli" if count == 2 else ""
        raise ValueError(
            f"--model {model} gives one score per row, but {quote(sample.target.name)} is "
            f"categorical, with {count} classes; use --model mlp{advice}"
        )


def _check_size(sample: Sample, folds: int) -> None:
    if len(sample.y) < max(folds, 4):
        raise ValueError(f"{counted(len(sample.y), 'usable row')} will not fill --folds {folds}")
