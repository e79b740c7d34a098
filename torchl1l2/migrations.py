"""Everything that turns what an earlier release stored into today's form.

Format version 1 was written by release 0.1.0, and version 2 by 0.2.0. Each entry here has a fixture under
`tests/compatibility/`. This module imports nothing of the library, which calls it from every layer.
"""

import math
import sys
from collections.abc import Mapping
from importlib import import_module
from types import ModuleType
from typing import Any

# Pickles name a class by its module. These modules are gone, and their classes are in the one beside them.
_MOVED_MODULES = {
    "torchl1l2.operators._algebra": "torchl1l2.operators._base",
    "torchl1l2.nn._clusters": "torchl1l2.nn.clusters",
    "torchl1l2.nn._schedule": "torchl1l2.nn.schedule",
}
# These are gone too, and held only thresholds and stages, which a `Recoverer` does not take from a pickle.
_RETIRED_MODULES = (
    "torchl1l2.engines.adaptive",
    "torchl1l2.recovery.grouped.policy",
    "torchl1l2.recovery.stages.adaptive",
)

# What a pickled module of each class may lack, with the values that keep its outputs as they were.
_ADDED_ATTRIBUTES: dict[str, dict[str, Any]] = {
    "L1L2Layer": {"joint": False, "radius": math.inf},
    "L1L2Reconstructor": {"sparse_pixels": True},
    "LearnedPPGA": {
        **dict.fromkeys(("learn_A", "nonnegative", "real", "joint", "_ends_in_basis"), False),
        **dict.fromkeys(("shape", "prior", "exchanges", "fallback", "denoiser")),
    },
    "Recoverer": {"denoiser": None},
    "Subsampled": {"_most_repeats": 1},
}

# What each version of the model file has added, with the values that earlier files imply.
_ADDED_TO_MODELS: dict[int, dict[str, Any]] = {
    2: {"nonnegative": False, "real": False, "joint": False, "shape": None, "parts": None},
    3: {"basis": None},
    4: {"denoiser": None, "denoiser_name": ""},
}

# Likewise for the options of `L1L2Layer` in an exported program.
ADDED_CALL_OPTIONS = {"radius": math.inf}

# Likewise for the config.yaml of a run.
ADDED_SETTINGS = {
    "model": {
        **dict.fromkeys(("learn_A", "nonnegative", "real", "exchanges", "prior", "denoiser"), False),
        "shape": None,
    },
    "data": {
        **dict.fromkeys(("signals", "signals_variable", "measurements", "measurements_variable")),
        **dict.fromkeys(("shape", "operator", "basis")),
        "split": [0.8, 0.1, 0.1],
        "fit": "crop",
    },
    "trainer": {"logger": "csv", "denoising_steps": 0},
}


class _Retired:
    """Takes any arguments and state."""

    def __new__(cls, *_: Any) -> "_Retired":
        return super().__new__(cls)


class _MovedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that walk through all modules must not set off imports
            raise AttributeError(name)
        home = _MOVED_MODULES.get(self.__name__)
        return _Retired if home is None else getattr(import_module(home), name)


def register_moved_modules() -> None:
    sys.modules.update({name: _MovedModule(name) for name in (*_MOVED_MODULES, *_RETIRED_MODULES)})


def callers_options(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Without the thresholds and stages of a pickled `Recoverer`'s release, which give way to today's."""
    return {name: value for name, value in stored.items() if not name.endswith(("policy", "stages"))}


def upgrade_module(module: Any) -> None:
    """Complete a torch module that has just been unpickled."""
    kinds = [kind.__name__ for kind in type(module).__mro__ if kind.__module__.startswith("torchl1l2.")]
    for kind in kinds:
        for name, value in _ADDED_ATTRIBUTES.get(kind, {}).items():
            if not hasattr(module, name):
                setattr(module, name, value)
    if "L1L2Layer" in kinds and not hasattr(module, "groups"):
        module.register_buffer("groups", None)
    if "L1L2Reconstructor" in kinds and module.lam is not None:  # today's always name a radius
        module.options.setdefault("radius", math.inf)
    if "LearnedPPGA" in kinds and not hasattr(module, "step"):
        vars(module).pop("_frame", None)  # nothing could check it against A
        module._add_step()
        module._cache_frame()


def upgrade_layer_for_state(layer: Any, metadata: Mapping[str, Any]) -> None:
    """A state that was trained without a ball keeps its outputs, unless the layer has been given a radius."""
    if metadata.get("version") == 1 and layer.radius is None:
        layer.radius = math.inf


def upgrade_model(content: Mapping[str, Any], version: int) -> dict[str, Any]:
    """The dictionary of a model file."""
    upgraded = dict(content)
    for later, added in _ADDED_TO_MODELS.items():
        if later > version:
            upgraded |= added
    return upgraded
