"""From a Parquet file to columns of cells."""

from typing import Any

from cvc_torch.tables.cells import as_cell
from cvc_torch.tables.errors import TableError, one_line
from cvc_torch.tables.limits import Limits


def read_parquet(data: bytes, limits: Limits) -> tuple[list[str], list[list[str]]]:
    """Return the names and the columns. pandas' unnamed index is kept only if it is times."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        limits.check_shape(rows=about.num_rows, cells=about.num_rows * about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        limits.check_size(sum(group.total_byte_size for group in groups))
        table = file.read(use_threads=False)
        names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
        types = table.schema.types
        kept = [i for i, name in enumerate(names) if name or pa.types.is_temporal(types[i])]
        return [as_cell(names[i]) for i in kept], [_cells(table.column(i)) for i in kept]
    except TableError:
        raise
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise TableError(f"the Parquet file is damaged ({one_line(error)})") from error


def _cells(column: Any) -> list[str]:
    import pyarrow as pa

    if pa.types.is_float32(column.type) or pa.types.is_decimal(column.type):
        # By way of text, a float32 0.1 is 0.1 as in a CSV file, not 0.10000000149.
        texts = column.cast(pa.string()).to_pylist()
        return [as_cell(_number(text)) if text else "" for text in texts]
    return [as_cell(value) for value in column.to_pylist()]


def _number(text: str) -> float:
    return int(text) if text.isdecimal() else float(text)
