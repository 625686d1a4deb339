"""The choices that a study makes between its rounds, such as new folds and the twins' labels."""

from collections.abc import Callable

from cvc_torch.fitting.rounds import Found, Rounds
from cvc_torch.twins.bootstrap import Twins


class Choices:
    """Makes each choice afresh.

    A study that goes on elsewhere might choose otherwise, by rounding alone. There a subclass
    repeats the choices that were stored under these names.
    """

    def made(self, name: str, choose: Callable[[], Found]) -> Found:
        """What `choose` gives."""
        return choose()

    def fitted(self, name: str, rounds: Rounds[Found]) -> Rounds[Found]:
        """What these rounds find."""
        return rounds

    def drawn(self, twins: Twins) -> Twins:
        """What gives the pairs."""
        return twins
