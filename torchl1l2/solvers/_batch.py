"""From the arguments of `solve` to a flat system and its model."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from ..common.grouping import Grouping, count_channels
from ..common.tensors import as_tensor
from ..common.torch_internals import has_tangent
from ..core import arguments
from ..core.entry import Layout, prepare
from ..core.joint import joined
from ..core.model import Model
from ..core.system import System


class Batch(NamedTuple):
    """`signals` has a row for each signal, and `system` one for each problem. They differ under `joint`."""

    signals: System
    signal_layout: Layout
    system: System
    layout: Layout
    grouping: Grouping

    @staticmethod
    def of(A: Any, b: Any, *, real: bool, joint: bool, groups: Any) -> "Batch":
        b = as_tensor(b, "b")
        signals, signal_layout = prepare(A, b, real=real)
        channels = count_channels(joint, b, "b", signal_layout.batch_shape)
        grouping = arguments.grouping_of(channels or 1, groups, signals)
        layout = signal_layout._replace(batch_shape=signal_layout.batch_shape[: -1 if joint else None])
        return Batch(signals, signal_layout, joined(signals, grouping.channels), layout, grouping)

    def model(self, lam: Any, eps: Any, damping: Any, weights: Any, radius: Any, nonnegative: bool) -> Model:
        if weights is not None:
            rows = arguments.weight_rows(weights, self.signals, self.signal_layout)
            weights = self.grouping.mean(rows.reshape(-1, self.system.n))
        return Model(
            lam=arguments.scalar_rows(lam, "lam", self.system, self.layout, positive=True),
            eps=self._optional(eps, "eps", 0),
            damping=self._optional(damping, "damping", 1, at_most=1),
            weights=weights,
            radius=None
            if radius is None
            else self._optional(radius, "radius", math.inf, positive=True, allow_infinite=True),
            nonnegative=bool(nonnegative),
            grouping=self.grouping,
        )

    def _optional(self, value: Any, name: str, absent: float, **bounds: Any) -> Tensor | None:
        """None where the parameter has no effect, which saves the engines its arithmetic."""
        values = arguments.scalar_rows(value, name, self.system, self.layout, **bounds)
        is_varied = values.requires_grad or has_tangent(values)
        return None if not is_varied and (values == absent).all() else values
