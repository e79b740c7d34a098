"""PPGA unrolled into a network."""

import os
from collections.abc import Callable, Iterator, Sequence
from importlib import resources
from typing import Any

import torch
from torch import Tensor, nn

from ..common.checks import check_choice, check_integer, check_last_axis
from ..common.precision import full_precision
from ..common.tensors import as_tensor, norm, real_dtype
from ..operators import Dense, Operator, as_operator
from ..step import PPGAStep
from ._adaptive import INGREDIENTS, advance, begin
from ._frame import Frame, can_be_explicit, make_frame
from ._kept import KeptFrame, current_frame, keep_frame
from ._schedule import AdaptiveSchedule, PlainSchedule
from ._storage import StoredModel, read_model, write_model

__all__ = ["LearnedPPGA"]

_PRETRAINED = ("gaussian", "dct")
PerLayer = float | Sequence[float] | Tensor


class LearnedPPGA(nn.Module):
    """A fixed number of PPGA steps, with learned parameters.

    The default form whitens A, adds momentum, ties lam to the residual and lowers the thresholds of large
    entries, all steered for each signal by a small controller. A safeguard bounds the residual and the
    length of every layer's output. It scales with b, and its schedule suits an A of any size and scale.

    The plain form is `PPGAStep` from `x = 0`, with one learned step size and lam for each layer.

    In both forms each layer is one call of the submodule `step`, a `PPGAStep` that takes forward hooks.

    The values in b are not checked, as that would stall a GPU: a NaN spoils its own signal and no other.

    Args:
        A: A matrix `(m, n)` or `(..., m, n)`, or anything else that `operators.as_operator` takes. If it
            requires grad it gets its gradient, at the price of whitening it anew in each call.
        layers: The number of steps.
        plain: Use the plain form.
        step_size: The plain form's starting step size: a number, or one for each layer. By default
            `1 / ||A||^2`.
        lam: The plain form's starting lam, likewise. By default it falls from 0.2 to 0.02.
        without: Ingredients to leave out of the default form: "whitening", "momentum", "residual_lam",
            "reweighting", "ratio", "safeguard" or "controller".

    Examples:
        >>> import torch, torchl1l2 as tl
        >>> A, b, x = tl.problems.gaussian(100, 200, 15, batch=4)
        >>> model = tl.LearnedPPGA.pretrained(A)
        >>> torch.allclose(model(b), x, atol=1e-3)
        True
    """

    _kept: KeptFrame | None

    def __init__(
        self,
        A: Any,
        layers: int = 16,
        *,
        plain: bool = False,
        step_size: PerLayer | None = None,
        lam: PerLayer | None = None,
        without: Sequence[str] = (),
    ) -> None:
        super().__init__()
        check_integer(layers, "layers", at_least=1)
        self.layers = int(layers)
        self._without = _checked_ingredients(without)
        self.A: Operator = as_operator(A)
        dtype = _checked_dtype(self.A)
        self.schedule: AdaptiveSchedule | PlainSchedule
        if plain:
            if self._without:
                raise ValueError(f"without must be empty when plain=True, got {list(self._without)}")
            self.schedule = PlainSchedule.starting_at(self.A, self.layers, step_size, lam)
        else:
            if step_size is not None or lam is not None:
                raise ValueError(
                    "step_size and lam need plain=True: the default form sets them for each signal"
                )
            self.schedule = AdaptiveSchedule(self.layers, controller="controller" not in self._without)
        self.schedule.to(self.A.device or torch.get_default_device(), real_dtype(dtype))
        self._add_step()
        self._cache_frame()
        self.register_load_state_dict_post_hook(LearnedPPGA._cache_frame)

    def forward(self, b: Tensor) -> Tensor:
        """Estimate signals `(..., n)` from measurements `(..., m)`."""
        return self._run(b, first_layer=self.layers - 1)[0]

    def trajectory(self, b: Tensor) -> Tensor:
        """The output of every layer, `(layers, ..., n)`, for measurements `(..., m)`."""
        return torch.stack(self._run(b, first_layer=0))

    @classmethod
    def pretrained(cls, A: Any, name: str = "gaussian") -> "LearnedPPGA":
        """A trained network of 16 layers for this A, at any noise level.

        Args:
            A: As in the constructor.
            name: "gaussian" for incoherent matrices, or "dct" for coherent ones such as an oversampled DCT.
        """
        check_choice(name, "name", _PRETRAINED)
        with resources.as_file(resources.files(__package__) / "pretrained" / f"{name}.pt") as path:
            return cls.load(path, A=as_operator(A))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the schedule and A to one file, atomically.

        An operator is stored as its matrix, or left out if that has over 2^24 entries: `load` then needs A.
        """
        write_model(path, self._stored(with_matrix=can_be_explicit(self.A)))

    @classmethod
    def load(cls, path: str | os.PathLike[str], A: Any = None) -> "LearnedPPGA":
        """Read a stored model. No code from the file is run.

        Args:
            path: A file from `save`, or the `model.pt` of a training run.
            A: A matrix or operator to use in place of the stored one, which is loaded onto the CPU. For the
                default form it may have any shape.

        Raises:
            ValueError: The file is damaged, is no stored model, or comes from a newer version.
        """
        stored = read_model(path)
        if A is None and stored.matrix is None:
            raise ValueError(f"A is needed, as {path} holds a schedule but no matrix: use load(path, A=A)")
        model = cls(
            stored.matrix if A is None else A, stored.layers, plain=stored.plain, without=stored.without
        )
        try:
            model.schedule.load_state_dict(stored.schedule)
        except RuntimeError as error:
            raise ValueError(
                f"{path} is damaged: its schedule does not fit the network it describes"
            ) from error
        return model

    def extra_repr(self) -> str:
        return f"layers={self.layers}" + (f", without={self._without}" if self._without else "")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "step" not in self._modules:  # pickled by a release whose networks had none
            self._add_step()
        if "_kept" not in state:  # likewise, with a frame that nothing could check
            vars(self).pop("_frame", None)
            self._cache_frame()

    def _add_step(self) -> None:
        self.step = PPGAStep(self.A)
        del self.step.A
        self._lend_A()

    def _lend_A(self) -> None:
        """Let the step use A without registering it, which would put A in the state dict twice."""
        vars(self.step)["A"] = self.A

    def _stored(self, with_matrix: bool) -> StoredModel:
        matrix = None
        if with_matrix:
            matrix = (
                self.A.matrix
                if isinstance(self.A, Dense)
                else self.A.to_dense(dtype=self._dtype(self.schedule.base))
            )
            matrix = matrix.detach().cpu().clone()  # a view would drag its whole storage into the file
        schedule = {key: value.cpu() for key, value in self.schedule.state_dict().items()}
        return StoredModel(
            self.layers, isinstance(self.schedule, PlainSchedule), list(self._without), schedule, matrix
        )

    def _sharing_schedule(self, A: Any) -> "LearnedPPGA":
        """A network for another A that trains this one's parameters."""
        twin = LearnedPPGA(
            A, self.layers, plain=isinstance(self.schedule, PlainSchedule), without=self._without
        )
        twin.schedule = self.schedule
        return twin

    def _dtype(self, b: Tensor) -> torch.dtype:
        dtype = torch.promote_types(b.dtype, self.A.dtype or b.dtype)
        return torch.promote_types(dtype, torch.complex64) if self.A.is_complex else dtype

    def _run(self, b: Tensor, first_layer: int) -> list[Tensor]:
        b = as_tensor(b, "b")
        check_last_axis(b, self.A.shape[0], "b", self.A.shape)
        if self.step.A is not self.A:  # A was replaced, as it is in each replica of a DataParallel
            self._lend_A()
        dtype = self._dtype(b)
        b = b.to(torch.promote_types(dtype, torch.float32)).expand(*self._batch_shape(b), b.shape[-1])
        if isinstance(self.schedule, PlainSchedule):
            outputs = self._plain_layers(self.schedule, b, first_layer)
        else:
            outputs = self._adaptive_layers(self.schedule, b, first_layer)
        with full_precision(b.device):  # a residual of coarse products is mostly rounding
            return [x.to(dtype) for x in outputs]

    def _batch_shape(self, b: Tensor) -> Sequence[int]:
        if not self.A.batch_shape:
            return b.shape[:-1]
        try:
            return torch.broadcast_shapes(b.shape[:-1], self.A.batch_shape)
        except RuntimeError:
            raise ValueError(
                f"b must have batch axes that broadcast with A's {self.A.batch_shape}, "
                f"got shape {tuple(b.shape)}"
            ) from None

    def _plain_layers(self, schedule: PlainSchedule, b: Tensor, first_layer: int) -> Iterator[Tensor]:
        x = b.new_zeros(*b.shape[:-1], self.A.shape[1])
        values = schedule().to(real_dtype(b.dtype))
        for layer in range(self.layers):
            x = self.step(x, b, values[layer, 0], values[layer, 1])
            if layer >= first_layer:
                yield x

    def _adaptive_layers(self, schedule: AdaptiveSchedule, b: Tensor, first_layer: int) -> Iterator[Tensor]:
        frame = self._frame
        unit = b.detach().abs().amax(-1, keepdim=True)  # keeps the squares in range
        b = b / torch.where(unit > 0, unit, 1.0)
        length = norm(b)
        context, state = begin(frame, frame.rotate(b / torch.where(length > 0, length, 1.0)))
        for layer in range(self.layers):
            state = advance(self.step, schedule, layer, context, state, self._without)
            if layer >= first_layer:
                yield state.x * (length * unit * frame.column_scale)

    @property
    def _frame(self) -> Frame:
        """The frame of A as it is now."""
        frame, kept = current_frame(self._kept, self.A, self.schedule.base, self._make_frame)
        if kept is not self._kept:
            self._kept = kept
        return frame

    def _make_frame(self) -> Frame:
        with full_precision(self.schedule.base.device):
            return make_frame(self.A, self.schedule.base, whiten="whitening" not in self._without)

    def _cache_frame(self, *_: Any) -> None:
        """Ahead of the first call, which may be compiled, and then could keep nothing."""
        self._kept = None
        if isinstance(self.schedule, AdaptiveSchedule):
            with full_precision(self.schedule.base.device):
                self._kept = keep_frame(self.A, self.schedule.base, self._make_frame)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "LearnedPPGA":
        """Whiten anew after `to`, `double` and the like: a cast frame would keep its old rounding errors."""
        super()._apply(fn, recurse)
        self._cache_frame()
        return self


def _checked_dtype(A: Operator) -> torch.dtype:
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


def _checked_ingredients(without: Sequence[str]) -> tuple[str, ...]:
    if not isinstance(without, (list, tuple, set, frozenset)):
        raise TypeError(f"without must be a list of names, got {type(without).__name__}")
    for name in without:
        check_choice(name, "each name in without", INGREDIENTS)
    return tuple(name for name in INGREDIENTS if name in without)
