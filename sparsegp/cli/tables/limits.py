"""How large a table may be."""

from .table import ReadOptions

MAX_COLUMNS = 20_000


def check_bytes(n_bytes: int, options: ReadOptions) -> None:
    if n_bytes > options.max_megabytes * 1e6:
        raise ValueError(
            f"the table is above the limit of {options.max_megabytes:g} MB once unpacked; "
            "--max-megabytes raises the limit"
        )


def check_shape(n_rows: int, n_columns: int, options: ReadOptions) -> None:
    """A small file can describe a vast grid, so cells count too, at the 8 bytes of a float."""
    if n_columns > MAX_COLUMNS:
        raise ValueError(f"the table has {n_columns:,} columns, above the limit of {MAX_COLUMNS:,}")
    check_bytes(8 * n_rows * n_columns, options)
