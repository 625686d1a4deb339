"""Rules of the source that no linter checks."""

import ast
from collections import defaultdict
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "cvc_torch"
FLAG_PREFIXES = ("is_", "has_", "are_", "can_")
FLAG_FUNCTIONS = {"bool", "any", "all", "isinstance"}


def nodes():
    """Every node of the package's syntax trees, with its file."""
    for file in sorted(PACKAGE.rglob("*.py")):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            yield file, node


def is_text(node):
    is_constant = isinstance(node, ast.Constant) and isinstance(node.value, str)
    return is_constant or isinstance(node, ast.JoinedStr)


def looks_boolean(node):
    match node:
        case ast.Compare() | ast.UnaryOp(op=ast.Not()):
            return True
        case ast.BoolOp(values=values):
            return all(map(looks_boolean, values))
        case ast.Call(func=function):
            return looks_boolean(function)
        case ast.Name(id=name) | ast.Attribute(attr=name):
            return name in FLAG_FUNCTIONS or name.lstrip("_").startswith(FLAG_PREFIXES)
    return False


def stands_for_an_if(node):
    """Whether this is a literal times a flag. A bare name may be a count, so it passes."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)):
        return False
    for literal, factor in ((node.left, node.right), (node.right, node.left)):
        if isinstance(literal, ast.List | ast.Tuple) or is_text(literal):
            # Nobody repeats words, so their factor is a flag whatever its name.
            has_words = is_text(literal) and any(map(str.isalpha, ast.unparse(literal)))
            return has_words or looks_boolean(factor)
    return False


def test_no_two_classes_share_a_name():
    places = defaultdict(list)
    for file, node in nodes():
        if isinstance(node, ast.ClassDef):
            places[node.name].append(f"{file}:{node.lineno}")
    assert {name: own for name, own in places.items() if len(own) > 1} == {}


def test_no_literal_is_multiplied_by_a_flag():
    assert [f"{file}:{node.lineno}" for file, node in nodes() if stands_for_an_if(node)] == []


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("[x] * family.has_dispersion", True),
        ("(not known) * (a, b)", True),
        ("', ...' * (n > 5)", True),
        ("[x] * bool(rows)", True),
        ("' km' * lonlat", True),
        ("[None] * len(rows)", False),
        ("[x] * (count or 1)", False),
        ("'.' * level", False),
        ("values * (values > 0)", False),
    ],
)
def test_flags_are_told_from_counts_and_masks(source, expected):
    assert stands_for_an_if(ast.parse(source, mode="eval").body) == expected
