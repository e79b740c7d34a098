"""Writes an experiment's tables and plots."""

from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from torchl1l2.common.files import atomic_write

from .._report import save
from . import plots, tables
from .store import Store

_TABLES: dict[str, dict[str, Callable[[Store], str]]] = {
    "noise-free": {"success": tables.success},
    "variants": {"variants": tables.success},
    "table-1": {"table1_errors": tables.table_1_errors},
    "table-2": {
        "table2_errors": tables.table_2_errors,
        "early_stopping": tables.early_stopping,
    },
    "matrices": {"matrices": tables.matrices},
}
_PLOTS: dict[str, dict[str, Callable[[Store], Figure]]] = {
    "convergence": {"figure1": plots.objective, "figure2": plots.distance},
    "noise-free": {"figure3": plots.success},
    "table-2": {"figure4": plots.noisy_error},
}


def write(name: str, store: Store, output: Path) -> None:
    """Write the tables `paper_*` and `images/paper_*.png` under `output`."""
    (output / "images").mkdir(parents=True, exist_ok=True)
    for stem, table in _TABLES.get(name, {}).items():
        save(f"paper_{stem}", table(store), output)
    for stem, plot in _PLOTS.get(name, {}).items():
        with atomic_write(output / "images" / f"paper_{stem}.png") as scratch:
            plot(store).savefig(scratch, dpi=90)
