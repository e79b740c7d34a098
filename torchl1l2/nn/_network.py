"""How a `LearnedPPGA` runs: the A that its step uses, the frames that it keeps, and its forward pass."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn

from ..analysis.plugged import Denoiser
from ..common.checks import check_last_axis
from ..common.grouping import count_channels
from ..common.precision import full_precision
from ..common.tensors import as_tensor, real_dtype
from ..core.real_signal import RealSignal, split_parts
from ..operators import Operator
from ..step import PPGAStep
from ._exchanges import Exchanges
from ._fallback import Fallback
from ._frame import Frame, make_frame
from ._kept import KeptFrame, current_frame, keep_frame
from ._prior import Prior
from ._shaped import ShapedSchedule, shaped_layers
from ._unrolled import adaptive_layers, plain_layers
from .clusters import Coloured
from .denoising import DenoisingSchedule, network_outputs
from .schedule import AdaptiveSchedule, PlainSchedule


class Network(nn.Module):
    A: Operator
    layers: int
    schedule: AdaptiveSchedule | PlainSchedule
    prior: Prior | None
    exchanges: Exchanges | None
    fallback: Fallback | None
    denoiser: Denoiser | None
    _without: tuple[str, ...]
    _kept: dict[str, KeptFrame | None]
    _coloured: Coloured | None
    _ends_in_basis: bool
    learn_A: bool
    nonnegative: bool
    real: bool
    joint: bool
    shape: tuple[int, ...] | None

    @property
    def basis(self) -> Operator | None:
        """Of a stored model that has one. It ends `A`, and turns the layers' coefficients into signals."""
        return cast(Operator, self.A.right) if self._ends_in_basis else None

    @property
    def _is_adaptive(self) -> bool:
        return not isinstance(self.schedule, (PlainSchedule, ShapedSchedule, DenoisingSchedule))

    @property
    def _is_real(self) -> bool:
        return self.real or self.nonnegative

    def _run(self, b: Tensor, first_layer: int) -> list[Tensor]:
        b = as_tensor(b, "b")
        check_last_axis(b, self.A.shape[0], "b", self.A.shape)
        self._lent_A()
        batch_shape = self._batch_shape(b)
        channels = count_channels(self.joint, b, "b", tuple(batch_shape))
        dtype = self._dtype(b)
        if self.prior is not None and self.prior.clusters.means.is_complex():
            dtype = torch.promote_types(dtype, torch.complex64)
        b = b.to(torch.promote_types(dtype, torch.float32)).expand(*batch_shape, b.shape[-1])
        if self._is_real:
            b, dtype = split_parts(b, -1) if self.A.is_complex else b.real, real_dtype(dtype)
        with full_precision(b.device):  # a residual of coarse products is mostly rounding
            if isinstance(self.schedule, PlainSchedule):
                outputs = plain_layers(self.step, self.schedule, b, self.nonnegative, self.joint)
            elif isinstance(self.schedule, DenoisingSchedule):
                return [x.to(dtype) for x in network_outputs(self, b, first_layer)]
            elif isinstance(self.schedule, ShapedSchedule):
                assert self.shape is not None
                outputs = shaped_layers(self.step, self.schedule, b, self.shape, self.nonnegative, self.joint)
            else:
                frames = {name: self._current_frame(name) for name in self._frame_recipes()}
                outputs = adaptive_layers(self, frames, b, channels)
            found = [(x * unit).to(dtype) for layer, (x, unit) in enumerate(outputs) if layer >= first_layer]
            return found if self.basis is None else [self.basis(x) for x in found]

    def _dtype(self, b: Tensor) -> torch.dtype:
        dtype = torch.promote_types(b.dtype, self.A.dtype or b.dtype)
        return torch.promote_types(dtype, torch.complex64) if self.A.is_complex else dtype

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

    def _add_step(self) -> None:
        self.step = PPGAStep(self.A)
        del self.step.A

    def _lend(self) -> None:
        """Let the step use A without registering it, which would put A in the state dict twice."""
        A = RealSignal(self.A) if self._is_real and self.A.is_complex else self.A
        vars(self.step)["A"] = A
        vars(self)["_coloured"] = None if self.prior is None else Coloured(A, self.prior.clusters)

    def _lent_A(self) -> Operator:
        lent = self.step.A
        lender = lent.A if isinstance(lent, RealSignal) else lent
        # A is replaced in each replica of a DataParallel.
        if lender is not self.A or (self._coloured is not None and self._coloured.A is not lent):
            self._lend()
        return self.step.A

    def _frame_recipes(self) -> dict[str, tuple[Operator, bool, bool]]:
        """The operator of each frame in use, whether to whiten it, and whether to scale each column."""
        if not self._is_adaptive:
            return {}
        recipes = {"layers": (self.step.A, "whitening" not in self._without, True)}
        if self._coloured is not None:
            recipes["prior"] = self._coloured, True, False
        if self.fallback is not None:
            recipes["fallback"] = self.step.A, True, False
        return recipes

    def _current_frame(self, name: str) -> Frame:
        """As A is now."""
        A, like = self._frame_recipes()[name][0], self.schedule.base
        frame, kept = current_frame(self._kept[name], A, like, lambda: self._make_frame(name))
        if kept is not self._kept[name]:
            self._kept = {**self._kept, name: kept}  # replicas share the old dictionary
        return frame

    def _make_frame(self, name: str) -> Frame:
        A, whiten, unit_columns = self._frame_recipes()[name]
        with full_precision(self.schedule.base.device):
            return make_frame(A, self.schedule.base, whiten, unit_columns)

    def _cache_frame(self, *_: Any) -> None:
        """Ahead of the first call, which may be compiled, and then could keep nothing."""
        self._kept = {}
        self._cache_frames_of_parts()

    def _cache_frames_of_parts(self) -> None:
        """After a change of the parts alone, which leaves the layers' frame as it is."""
        self._lend()
        kept = {name: frame for name, frame in self._kept.items() if name == "layers"}
        with full_precision(self.schedule.base.device):
            for name, (A, *_) in self._frame_recipes().items():
                if name not in kept:
                    kept[name] = keep_frame(A, self.schedule.base, partial(self._make_frame, name))
        self._kept = kept

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Whiten anew after `to`, `double` and the like: a cast frame would keep its old rounding errors."""
        super()._apply(fn, recurse)
        self._cache_frame()
        return self
