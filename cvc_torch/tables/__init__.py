"""Reading tables as people save them. Internal, and independent of the rest of the package."""

from cvc_torch.tables.errors import TableError
from cvc_torch.tables.limits import Limits
from cvc_torch.tables.options import add_reading_options, reading_options
from cvc_torch.tables.reading import read_table
from cvc_torch.tables.table import Table
from cvc_torch.tables.times import TimeColumn, read_times

__all__ = [
    "Limits",
    "Table",
    "TableError",
    "TimeColumn",
    "add_reading_options",
    "read_table",
    "read_times",
    "reading_options",
]
