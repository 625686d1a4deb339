"""How large a table may be."""

from dataclasses import dataclass

from cvc_torch.tables.errors import TableError

_ADVICE = "save fewer rows or columns, or use the library from Python"


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The largest table to read. `megabytes` holds before and after decompression.

    Example:
        >>> Limits(rows=10).check_shape(rows=10, cells=30)
    """

    megabytes: float = 200
    rows: int = 1_000_000
    cells: int = 20_000_000

    @property
    def n_bytes(self) -> int:
        """The size limit in bytes."""
        return int(self.megabytes * 1e6)

    def check_size(self, n_bytes: int) -> None:
        """Refuse more than `megabytes` of data."""
        if n_bytes > self.n_bytes:
            raise TableError(f"its content is over the limit of {self.megabytes:g} MB; {_ADVICE}")

    def check_shape(self, *, rows: int, cells: int) -> None:
        """Refuse too many rows or cells."""
        if rows > self.rows:
            raise TableError(f"it is over the limit of {self.rows:,} rows; {_ADVICE}")
        if cells > self.cells:
            raise TableError(f"it is over the limit of {self.cells:,} cells; {_ADVICE}")
