"""The arguments of `LearnedPPGA` that say which network it is, and their checks."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..common.checks import check_choice
from ..operators import Dense, Operator
from ..operators.filterbank import axes_to_filter
from ..operators.vectors import as_grid
from ._adaptive import INGREDIENTS
from ._shaped import ShapedSchedule
from ._storage import StoredModel
from .denoiser import Denoiser
from .denoising import DenoisingSchedule
from .schedule import AdaptiveSchedule, PlainSchedule


def starting_schedule(
    A: Operator,
    layers: int,
    plain: bool,
    step_size: Any,
    lam: Any,
    without: tuple[str, ...],
    shape: tuple[int, ...] | None,
    has_denoiser: bool,
) -> AdaptiveSchedule | PlainSchedule:
    if plain and shape is not None:
        raise ValueError("shape needs plain=False: the plain form has no filters")
    if without and (plain or shape is not None):
        raise ValueError(
            f"without must be empty when {'plain=True' if plain else 'shape is given'}, got {list(without)}"
        )
    if plain:
        return PlainSchedule.starting_at(A, layers, step_size, lam)
    if step_size is not None or lam is not None:
        raise ValueError("step_size and lam need plain=True: the default form sets them for each signal")
    if shape is not None:
        return DenoisingSchedule(layers) if has_denoiser else ShapedSchedule(layers, shape)
    return AdaptiveSchedule(layers, controller="controller" not in without)


def loading_options(stored: StoredModel, A: Operator, given: dict[str, Any]) -> dict[str, Any]:
    """The constructor's arguments for a stored model: its own, but for those that are given."""
    options = {name: getattr(stored, name) for name in ("nonnegative", "real", "joint", "shape")}
    for name in given:
        check_choice(name, "each option", [*options, "learn_A", "denoiser"])
    options |= given | {"denoiser": _loaded_denoiser(stored, given.get("denoiser"))}
    shape, is_replaced = options["shape"], "denoiser" in given
    if stored.shape is None:
        if shape is not None:
            raise ValueError("shape needs a model that was trained with one, as no other has filters")
    elif "shape" not in given and math.prod(shape) != A.shape[1]:
        raise ValueError(
            f"the model was trained for shape {tuple(shape)}, but A takes {A.shape[1]} entries: "
            "give their shape"
        )
    elif shape is None or (
        not is_replaced and len(axes_to_filter(as_grid(shape))) != len(axes_to_filter(tuple(stored.shape)))
    ):
        raise ValueError(
            f"shape must have as many long axes as the {tuple(stored.shape)} that the model was trained for, "
            f"got {shape}"
        )
    return options


def name_of(denoiser: Any) -> str:
    """Of its class, or its own if it is a function. The shipped one's is empty."""
    return "" if type(denoiser) is Denoiser else getattr(denoiser, "__name__", type(denoiser).__name__)


def state_of(denoiser: Any) -> dict[str, Tensor]:
    state = denoiser.state_dict() if isinstance(denoiser, nn.Module) else {}
    return {key: value.cpu() for key, value in state.items()}


def _loaded_denoiser(stored: StoredModel, given: Any) -> Any:
    """The caller's own class cannot be built from a file, which holds no code."""
    if stored.denoiser is None:
        if given is not None:
            raise ValueError("denoiser needs a model that was trained with one")
        return None
    if given is None and stored.denoiser_name:
        raise ValueError(
            f"the model has the weights of its denoiser, but not its code: give a {stored.denoiser_name} as "
            "load(path, denoiser=...)"
        )
    denoiser = Denoiser() if given is None else given
    shapes = [
        {key: value.shape for key, value in each.items()} for each in (stored.denoiser, state_of(denoiser))
    ]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"denoiser must be like the stored {stored.denoiser_name or 'U-Net'}, but its weights differ"
        )
    if stored.denoiser:
        denoiser.load_state_dict(stored.denoiser)
    return denoiser


def learned_copy(A: Operator) -> Dense:
    if not isinstance(A, Dense):
        raise ValueError(f"learn_A needs a dense matrix, got {type(A).__name__}: give it parameters")
    return Dense(nn.Parameter(A.matrix.detach().clone()))


def checked_shape(shape: Any, A: Operator) -> tuple[int, ...] | None:
    grid = None if shape is None else as_grid(shape)
    if grid is not None and math.prod(grid) != A.shape[1]:
        raise ValueError(f"shape must have the {A.shape[1]} entries that A takes, got {grid}")
    return grid


def checked_dtype(A: Operator) -> torch.dtype:
    """Check A, and return the dtype to work in."""

    def checked(dtype: torch.dtype) -> torch.dtype:
        dtype = torch.promote_types(dtype, torch.complex64 if A.is_complex else torch.float32)
        A._check(torch.empty(0, dtype=dtype, device=A.device))
        return dtype

    try:
        return checked(A.dtype or torch.get_default_dtype())
    except ValueError as error:
        # Functions may close over float64 tensors, which shows only when torch refuses a call to them.
        if not isinstance(error.__cause__, RuntimeError) or (A.device and A.device.type == "mps"):
            raise
        try:
            return checked(torch.float64)
        except ValueError as in_float64:
            raise (error if isinstance(in_float64.__cause__, RuntimeError) else in_float64) from None


def checked_ingredients(without: Sequence[str]) -> tuple[str, ...]:
    if not isinstance(without, (list, tuple, set, frozenset)):
        raise TypeError(f"without must be a list of names, got {type(without).__name__}")
    for name in without:
        check_choice(name, "each name in without", INGREDIENTS)
    return tuple(name for name in INGREDIENTS if name in without)
