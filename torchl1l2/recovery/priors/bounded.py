"""x has another prior, and also lies between bounds or has a given sum.

That prior answers first, unaware of the limits but for a sign. `recovery.inside` takes its answer from there.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...autodiff.witness import watch
from ...common.precision import full_precision
from ...core.batching import for_some
from ...core.box import Box
from ...core.entry import prepare_measurements, prepare_operator
from ...core.system import System
from ...core.units import length_of, noise_unit, variance_of
from ...operators import Operator
from ..inside import Limited, answer_inside
from ..problem import Answer
from ..structure import flat_box
from .prior import Call, Prior, needs_gradients
from .spikes import Spikes


@dataclass(frozen=True)
class Bounded(Prior):
    unbounded: Prior

    def finds_noise(self, A: Operator) -> bool:
        return self.unbounded.finds_noise(A)

    def answer(self, call: Call) -> Answer:
        b, layout, form = prepare_measurements(call.A, call.b, real=True)
        is_tracked = needs_gradients(call.A, b, form.dtype, call.options)
        with full_precision(b.device), torch.set_grad_enabled(is_tracked):
            system = System(prepare_operator(call.A, form), b).explicit_if_small()
            box, base = flat_box(call.box, system, layout), system.zeros()
            if isinstance(self.unbounded, Spikes):  # sparse: most entries are as near to 0 as they may be
                base = box.clamp(base)
            if base.any():
                system = System(system.sensing, b - system.A(base))
                call = _about(call, base.view(*layout.batch_shape, -1))
            first = self.unbounded.answer(call._replace(box=Box())).flat(b.dtype)
            found = self._inside(call, system, box.about(base), first, form.splits)
            # A problem whose noise is not white comes back whitened, and so has waited.
            x = torch.where(first.noise_model == 0, box.clamp(found.x + base), first.x + base)
        if is_tracked:
            watch(call.A, form.dtype, x, found.residual_norm)
        return found._replace(x=x).laid_out(layout)

    def _inside(self, call: Call, system: System, box: Box, first: Answer, splits: bool) -> Answer:
        """By way of units in which b, or the least that the limits call for, has length 1."""
        unit = length_of(system.b).maximum(length_of(system.A(box.project(system.zeros())))).detach()
        level, prior = noise_unit(unit, splits), self.unbounded
        known = None if call.noise is None else variance_of(first.noise, level)
        posed = System(system.sensing, system.b / unit), box.divided(unit), known
        kind = isinstance(prior, Spikes), type(prior) is Spikes
        problem = Limited(*posed, call.rounding, call.options.policy, prior.allowed, prior.channels, *kind)
        start = first._replace(
            x=first.x / unit, residual_norm=first.residual_norm / unit, noise=first.noise / level
        )
        found = for_some(first.noise_model == 0, start, answer_inside, problem, start)
        noise = found.noise * level if known is None else first.noise
        return found._replace(x=found.x * unit, residual_norm=found.residual_norm * unit, noise=noise)


def _about(call: Call, base: Tensor) -> Call:
    """For `x - base`."""
    return call._replace(b=call.b - call.A(base), start=None if call.start is None else call.start - base)
