"""Yes and no, as people write them."""

from cvc_torch.tables.numerals import parse_numeral

_YES = frozenset({"yes", "y", "true", "t", "ja", "wahr", "oui", "vrai", "sí", "si", "verdadero"})
_NO = frozenset({"no", "n", "false", "f", "nein", "falsch", "non", "faux", "falso"})


def normalised(cell: str) -> str:
    """The cell without its letter case, spare spaces and final full stop."""
    return " ".join(cell.casefold().rstrip(".").split())


def _sign(cell: str) -> float | None:
    """The cell's value if that is 1, 0 or -1 beyond doubt."""
    numeral = parse_numeral(cell)
    values = {numeral.point, numeral.comma} - {None} if numeral and not numeral.unit else set()
    return values.pop() if len(values) == 1 and values <= {1, 0, -1} else None


def parse_label(cell: str) -> float | None:
    """1 for a yes, 0 for a no, and None for any other cell."""
    if (word := normalised(cell)) in _YES | _NO:
        return float(word in _YES)
    sign = _sign(cell)
    return None if sign is None else float(sign == 1)


def clashing_labels(cells: list[str]) -> str | None:
    """Two values that would read as one label, though they may well mean different things."""
    # Beside another "no", -1 is a third value or a code for missing.
    if len({_sign(cell) == -1 for cell in cells if parse_label(cell) == 0}) > 1:
        return "0 and -1"
    return clashing_letters(cells)


def clashing_letters(cells: list[str]) -> str | None:
    """N with F, or Y with T: these are codes, unless all four occur, as in merged files."""
    letters = set(map(normalised, cells)) & set("yntf")
    pairs = (pair for pair in ("nf", "yt") if set(pair) <= letters and len(letters) < 4)
    return next((" and ".join(pair.upper()) for pair in pairs), None)
