"""A limit on the number of fits."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

from cvc_torch import tuning
from cvc_torch.inputs import check_integer


class _DefaultFolds(int):
    """A number of folds that the user did not ask for, and that a budget may lower."""


DEFAULT_FOLDS: int = _DefaultFolds(10)


@dataclass(frozen=True)
class Budget:
    """The most fits that one learner may make.

    Attributes:
        reserved: Those that are kept for the twins which the user has asked for.
        sets_folds: Whether `cv` is a number, so that the library may choose the folds.
    """

    max_fits: int
    reserved: int
    sets_folds: bool

    @classmethod
    def checked(cls, max_fits: Any, reserved: int, cv: Any) -> Self | None:
        """The budget of a call, if it has one."""
        if max_fits is None:
            return None
        return cls(
            check_integer("max_fits", max_fits, minimum=1), reserved, isinstance(cv, Integral)
        )

    @property
    def room(self) -> int:
        """The fits that are left for the real labels."""
        return self.max_fits - self.reserved

    def fold_count(self, cv: int, n_rows: int) -> int:
        """The number of folds that the number `cv` stands for."""
        if not isinstance(cv, _DefaultFolds):
            self.require(check_integer("cv", cv, minimum=2), f"cv={cv}", "leave cv out")
            return cv
        if self.reserved:
            # Twins are worth less than folds, so they may not push these below the usual five.
            self.require(tuning.USUAL_FOLDS, "the folds", "ask for fewer by cv")
        return min(int(cv), self.room, n_rows)

    def require(self, fits: int, purpose: str, otherwise: str) -> None:
        """Raise unless there is room for this many fits to the real labels."""
        if fits <= self.room:
            return
        needs, ways = f"{fits} for {purpose}", [otherwise]
        if self.reserved:
            needs += f" and {self.reserved} for the twins that were asked for"
            ways.append("do without twins")
        raise ValueError(
            f"max_fits={self.max_fits} is too few: the study needs {needs}. Pass "
            f"{', or '.join([f'max_fits={fits + self.reserved}', *ways])}"
        )
