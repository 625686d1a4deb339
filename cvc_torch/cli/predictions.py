"""The columns of predictions that `cvc-torch score` reads."""

import re
from argparse import Namespace

import numpy as np
from numpy.typing import NDArray

from cvc_torch.cli.roles import Roles, split_names
from cvc_torch.cli.target import Target
from cvc_torch.tables import Table, TableError
from cvc_torch.tables.errors import quote, quote_some

CLASS = "{class}"
_OF_A_CLASS = r"(p|pred|prob|proba|probability|logit|score)"


def find_models(
    table: Table, args: Namespace, roles: Roles, target: Target
) -> dict[str, list[str]]:
    """Each model's one column, or its column for each of the target's classes in their order."""
    models = {}
    for typed in split_names(table, args.predictions):
        if CLASS in typed:
            models[typed] = _class_columns(table, typed, target)
        else:
            models[table.find(typed)] = [_single_column(table, typed, target)]
    folds = table.find(args.folds) if args.folds else None
    if folds == roles.target:
        raise ValueError(f"column {quote(folds)} is the target, so it can have no other role")
    taken = {roles.target, folds, *roles.groups, *roles.coords, roles.regions, roles.time}
    for name in (name for names in models.values() for name in names):
        if name in taken:
            raise ValueError(f"column {quote(name)} is in --predictions, and has another role too")
        taken.add(name)
    if args.scale == "score":
        for typed in filter(lambda typed: CLASS in typed, models):
            _check_other_classes(typed, [name for name in table.columns if name not in taken])
    return models


def describe(models: dict[str, list[str]], target: Target, scale: str) -> list[str]:
    """A note on what each model's columns were taken for."""
    notes = []
    for name, columns in models.items():
        kind = "logit" if scale == "score" else "probability"
        if len(columns) > 1:
            pairs = zip(columns, target.classes, strict=True)
            listed = ", ".join(f"{quote(column)} for {quote(str(own))}" for column, own in pairs)
            reading = f"the {kind} of each class, {listed}"
        elif target.classes:
            reading = f"the {kind} that {quote(target.name)} is {quote(str(target.positive))}"
        elif target.family == "poisson" and scale == "score":
            reading = f"the logarithm of the expected {quote(target.name)}"
        else:
            reading = f"the expected {quote(target.name)}"
        notes.append(f"Predictions {quote(name)}: read as {reading}.")
    return notes


def check_distinct(models: dict[str, NDArray[np.float64]], target: Target, scale: str) -> None:
    """Refuse two models that are one model's two classes."""
    single = {name: values for name, values in models.items() if values.ndim == 1}
    if not target.classes or len(single) < 2:
        return
    names, values = list(single), np.array(list(single.values()))
    total = 0 if scale == "score" else 1
    for k, own in enumerate(values):
        # Predictions are often saved with a few decimals.
        mirrored = (np.abs(values[k + 1 :] + own - total) < 0.011).all(axis=1)
        if mirrored.any() and np.ptp(own) > 0.1:
            pair = quote_some([names[k], names[k + 1 + mirrored.argmax()]])
            raise TableError(
                f"--predictions {pair} add up to {total}, so they are the classes of one model; "
                f"give only the column of {quote(str(target.positive))}"
            )


def _class_columns(table: Table, pattern: str, target: Target) -> list[str]:
    if not target.classes:
        raise ValueError(
            f"--predictions {quote(pattern)} is for classes, but the family is {target.family}; "
            "give --family categorical"
        )
    try:
        return [table.find(pattern.replace(CLASS, str(own))) for own in target.classes]
    except TableError as error:
        raise TableError(f"--predictions {quote(pattern)}: {error}") from None


def _single_column(table: Table, typed: str, target: Target) -> str:
    if target.is_categorical:
        raise ValueError(
            f"--predictions needs a column for each class of {quote(target.name)}, got "
            f"{quote(typed)}; give a pattern such as 'p_{CLASS}' for "
            f"{quote_some(f'p_{own}' for own in target.classes)}"
        )
    name = table.find(typed)
    if target.classes:
        other = str(target.classes[0])
        # "model_0" is a model's name, but "p_0" and "model_no" are named after a class.
        start = rf"(^|[\W_]){_OF_A_CLASS}[\W_]*" if other.isdecimal() else r"(^|[\W_])"
        if re.search(rf"{start}{re.escape(other)}\W?$", name, re.IGNORECASE):
            raise ValueError(
                f"--predictions {quote(name)} is named after the class {quote(other)}, but would "
                f"be read as that of {quote(str(target.positive))}; give --positive "
                f"{quote(other)}, or rename the column"
            )
    return name


def _check_other_classes(pattern: str, unused: list[str]) -> None:
    """Logits have no sum to show that the model has a class which the target lacks."""
    fits = re.compile(".+".join(map(re.escape, pattern.split(CLASS))), re.IGNORECASE).fullmatch
    if others := list(filter(fits, unused)):
        raise TableError(
            f"--predictions {quote(pattern)} also fits {quote_some(others)}, for which the target "
            "has no class; rename such columns, or if they are classes, use score() in Python"
        )
