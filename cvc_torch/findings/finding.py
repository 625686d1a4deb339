"""A note explains the numbers. A warning gives a reason to doubt them, and says what to do."""

import warnings
from dataclasses import dataclass

from cvc_torch.exceptions import CorrectionWarning


@dataclass(frozen=True)
class Finding:
    """A sentence for the reader; with a category it is a warning, and without one a note."""

    text: str
    category: type[CorrectionWarning] | None = None

    def issue(self, prefix: str = "", stacklevel: int = 1) -> None:
        """Pass a warning on to Python's own machinery."""
        if self.category is not None:
            warnings.warn(prefix + self.text, self.category, stacklevel=stacklevel + 1)
