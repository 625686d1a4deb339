"""`cvc-torch evaluate`: `cross_validate` on the columns of a table."""

import argparse
import sys
from contextlib import redirect_stdout

from cvc_torch.cli import output
from cvc_torch.cli.arguments import FIT_FLAGS, FOLDS, add_arguments, settle_arguments
from cvc_torch.cli.messages import counted, say, showing_the_log
from cvc_torch.cli.places import read_places
from cvc_torch.cli.sample import Sample, select
from cvc_torch.tables import read_table, reading_options
from cvc_torch.tables.errors import quote

__all__ = ["add_arguments", "run"]


def run(args: argparse.Namespace) -> None:
    """Print the result, and write the files that were asked for."""
    settle_arguments(args)
    output.check_destinations(args)
    table = read_table(args.table, **reading_options(args))
    sample = select(table, args)
    _check_size(sample, args.folds or min(FOLDS, args.max_fits or FOLDS))
    _check_model(sample, args.model)
    places, place_notes = read_places(args, sample.roles.coords)

    # Imported late, so that a mistake above is reported without the wait for torch.
    from cvc_torch.cli.effects import build_effects, build_folds, naming_flags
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
    with redirect_stdout(sys.stderr), showing_the_log(), naming_flags(FIT_FLAGS):
        result = cross_validate(
            learner,
            X,
            sample.labels,
            effects=effects,
            family=sample.target.family,
            offset=sample.offset,
            cv=folds,
            max_fits=args.max_fits,
            pairs=args.pairs,
            metrics=metrics,
            confidence=args.confidence,
            seed=args.seed,
            n_jobs=args.jobs,
            cache=args.cache,
        )
    title = f"{sample.target.name}, predicted by the {args.model} model"
    output.report(output.with_class_names(result, sample.target), title, notes, args)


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
