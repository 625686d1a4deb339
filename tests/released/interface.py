"""The public interface as text, with a line for each name, member, flag and finding.

To record a release, run this with that release's package first on the path. It prints the lines
that the earlier releases lack:

    python tests/released/interface.py > /tmp/new.txt && mv /tmp/new.txt tests/released/0.4.txt
"""

import argparse
import dataclasses
import inspect
from importlib import import_module
from pathlib import Path

PACKAGES = ("cvc_torch", "cvc_torch.nn", "cvc_torch.iid", "cvc_torch.lightning")
# These are not exported, but the manual tells users to subclass or implement them, or to read them
# from a result.
DOCUMENTED = {
    "cvc_torch.losses": ["RowLoss", "LOSSES"],
    "cvc_torch.learners.capabilities": [
        "HasCheapFits",
        "LinearLearner",
        "MixedLearner",
        "NeuralLearner",
        "OffsetLearner",
        "PrefersMethod",
        "TrainedNet",
    ],
    "cvc_torch.effects.base": ["Covariance", "Factors"],
    "cvc_torch.correction.estimates": ["Roc"],
    "cvc_torch.results.confusion": ["Confusion"],
    "cvc_torch.results.effect_summary": ["EffectSummary"],
}


def recorded():
    """The lines of each release, by the name of its file."""
    files = sorted(Path(__file__).parent.glob("*.txt"))
    return {file.stem: file.read_text("utf-8").splitlines() for file in files}


def describe():
    """Today's lines."""
    lines = []
    listed = {package: import_module(package).__all__ for package in PACKAGES} | DOCUMENTED
    for package, names in listed.items():
        for name in names:
            value = getattr(import_module(package), name)
            path = f"{package}.{name}".removeprefix("cvc_torch.")
            lines.append(path + signature(value))
            if inspect.isclass(value):
                lines += [f"{path}.{line}" for line in members(value)]
    return lines + list(flags()) + list(codes())


def signature(function):
    """The parameters without annotations; `...` stands for a default that is not a plain value."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return ""
    plain = [p.replace(annotation=p.empty, default=_plain(p.default)) for p in parameters]
    return str(inspect.Signature(plain)).replace("=Ellipsis", "=...")


def _plain(default):
    keep = default is inspect.Parameter.empty or isinstance(
        default, int | float | str | tuple | None
    )
    return default if keep else ...


def members(kind):
    """The public methods, properties and fields that the package itself defines."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("cvc_torch")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    for name in sorted(names):
        abstract = name in getattr(kind, "__abstractmethods__", ())
        if abstract or not name.startswith("_"):
            found = getattr(kind, name, None)
            routine = inspect.isfunction(found) or inspect.ismethod(found)
            yield (
                name + (signature(found) if routine else "") + ("  # abstract" if abstract else "")
            )


def flags():
    """A line for each way to write an option of the command, and for each of its choices."""
    parser = import_module("cvc_torch.cli")._parser()
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    for command, options in commands.choices.items():
        for action in options._actions:
            for flag in action.option_strings:
                yield f"cvc-torch {command} {flag}"
                for choice in action.choices or ():
                    yield f"cvc-torch {command} {flag} {choice}"


def codes():
    """A line for each code of a finding."""
    return (f"finding {code}" for code in import_module("cvc_torch.findings.codes").CODES)


if __name__ == "__main__":
    known = {line for lines in recorded().values() for line in lines}
    print(*(line for line in describe() if line not in known), sep="\n")
