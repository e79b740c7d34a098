"""Ridge fits on given columns."""

from ._cholesky import solve_lower, solve_upper
from ._polling import poll
from ._runtime import Array, kernel
from ._support import Support, extend
from ._vectors import energy_of, project, residual


@kernel
def ridge_batch(
    first: int,
    last: int,
    support: Support,
    r: Array,
    transposes: Array,
    measurements: Array,
    ridge: float,
    columns: Array,
    values: Array,
    energies: Array,
) -> None:
    """On the lists `first` to `last` of `columns`, which -1 ends. Each problem has as many, in a row."""
    for chain in range(first, last):
        row = chain // (len(columns) // len(measurements))
        rows, b, column, value = (
            transposes[row % len(transposes)],
            measurements[row],
            columns[chain],
            values[chain],
        )
        size = 0 * chain
        while size < len(column) and column[size] >= 0:
            poll(support.watch, size * len(b))
            project(support.factor[size], rows, rows[column[size]], size, column)
            extend(support.factor, size, energy_of(rows[column[size]], len(b)) + ridge)
            size += 1
        project(value, rows, b, size, column)
        solve_lower(support.factor, value, size)
        solve_upper(support.factor, value, size)
        residual(r, rows, value, size, b, column)
        energies[chain] = energy_of(r, len(r))
