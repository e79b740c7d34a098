"""Training of `LearnedPPGA` with Lightning and Hydra, and recovery of a large data set in shards."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from ._command import main

if TYPE_CHECKING:
    from ._configured_data import load_data
    from ._data import SparseDataModule
    from ._module import LearnedPPGAModule
    from ._own_data import SignalDataModule
    from ._shards import recover_in_shards

__all__ = [
    "LearnedPPGAModule",
    "SignalDataModule",
    "SparseDataModule",
    "load_data",
    "main",
    "recover_in_shards",
]

# Loaded on first use, so that --help and a mistyped key do not wait for torch and Lightning.
_HOMES = {
    "LearnedPPGAModule": "_module",
    "SignalDataModule": "_own_data",
    "SparseDataModule": "_data",
    "load_data": "_configured_data",
    "recover_in_shards": "_shards",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_import_module(f".{_HOMES[name]}", __name__), name)
