"""`cvc-torch score`: `score` on a table of predictions."""

import argparse

import numpy as np

from cvc_torch.cli import arguments, output
from cvc_torch.cli.messages import say
from cvc_torch.cli.places import read_places
from cvc_torch.cli.predictions import CLASS, check_distinct, describe, find_models
from cvc_torch.cli.roles import assign_roles
from cvc_torch.cli.sample import select_rows, target_of
from cvc_torch.tables import add_reading_options, read_table, reading_options

_FLAGS = {
    "^predictions": "--predictions",
    "^folds": "--folds",
    "scale='score'": "--scale score",
    ", and for several models a dict": "",
    "make it NaN": "empty the cell",
}
_WITHOUT_FOLDS = (
    "The predictions are taken to come from a model that trained on none of these rows. If they "
    "are out-of-fold, give --folds, or the intervals are too narrow."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of the command."""
    parser.usage = (
        "%(prog)s TABLE --target COL --predictions COL [COL ...] [--folds COL] "
        f"{arguments.LINKS_USAGE} [options]"
    )
    parser.epilog = (
        "example: %(prog)s saved.csv --target ill --predictions old new --groups patient"
    )
    arguments.add_table(parser)
    group = parser.add_argument_group("what was predicted, and the predictions")
    arguments.add_target(group)
    group.add_argument(
        "--predictions",
        required=True,
        action="extend",
        nargs="+",
        metavar="COL",
        help="a column for each model, with the predicted mean or the positive class's "
        f"probability; or a pattern such as 'p_{CLASS}' for a model with a column for each class",
    )
    group.add_argument(
        "--scale",
        type=str.lower,
        choices=("mean", "score"),
        default="mean",
        help="score if the predictions are logits or log rates (default: mean)",
    )
    group.add_argument(
        "--folds", metavar="COL", help="for out-of-fold predictions, the fold that tested each row"
    )
    arguments.add_links(parser, trains=False)
    arguments.add_estimate(parser)
    output.add_arguments(parser, "score")
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    """Print the result or the comparison, and write the files that were asked for."""
    arguments.settle_arguments(args)
    if args.plot_map and not args.folds:
        raise ValueError("--plot-map needs --folds")
    output.check_destinations(args)
    table = read_table(args.table, **reading_options(args))
    roles = assign_roles(table, args)
    target = target_of(table, roles, args)
    models = find_models(table, args, roles, target)
    columns = {name: table.numbers(name) for names in models.values() for name in names}
    folds = {table.find(args.folds): table.ids(args.folds)} if args.folds else {}
    sample, rows = select_rows(table, args, roles, target, columns | folds)
    predictions = {}
    for name, names in models.items():
        values = np.column_stack([columns[own][rows] for own in names])
        predictions[name] = values if len(names) > 1 else values[:, 0]
    check_distinct(predictions, target, args.scale)
    places, place_notes = read_places(args, roles.coords)

    # Imported late, so that a mistake above is reported without the wait for torch.
    from cvc_torch.cli.effects import build_effects, naming_flags
    from cvc_torch.cli.models import choose_metrics
    from cvc_torch.families import Categorical
    from cvc_torch.scoring import score

    metrics = choose_metrics(args.metrics, sample)
    effects, region_notes = build_effects(sample, places, args)
    notes = [*sample.notes, *describe(models, target, args.scale), *place_notes, *region_notes]
    if not folds:
        notes.append(_WITHOUT_FOLDS)
    for note in (*table.notes, *notes):
        say(note)
    with naming_flags(_FLAGS):
        result = score(
            sample.labels,
            predictions if len(models) > 1 else next(iter(predictions.values())),
            effects=effects,
            folds=next((labels[rows] for labels in folds.values()), None),
            family=Categorical(classes=target.classes) if target.is_categorical else target.family,
            metrics=metrics,
            scale=args.scale,
            confidence=args.confidence,
        )
    title = f"{target.name}, predicted by {', '.join(models)}"
    output.report(output.with_class_names(result, target), title, notes, args)
