"""What is still wrong with an answer on other rows. No warning may advise an option that is already set."""

import torch
from torch import Tensor

from ...common.tensors import divide, norm, squared
from ..diagnosis import Fault
from ..options import Options
from .data import Data, Found

_OF_A_CLOSE_FIT = Fault.NOISE_TOO_HIGH | Fault.AMBIGUOUS | Fault.TOO_FEW_ROWS


def faults_of(data: Data, options: Options, found: Found) -> Tensor:
    fault = found.answer.fault
    if options.intercept:
        is_wild = (fault & int(Fault.OUTLIERS)).bool()
        drifts = (fault & int(Fault.OFFSET)).bool() & ~is_wild  # the reflection gives an outlier an offset
        if not options.is_shaped and options.max_nonzeros is None and not options.noises:
            drifts |= _has_trend(data, options, found) & ~found.answer.exact
        fault = fault & ~int(Fault.OFFSET) | drifts * int(Fault.DRIFT)
        # Once a large offset is gone, its rounding errors are no longer small, and need not be white.
        rounding = options.rounding(0.0) * norm(data.weights)[..., 0] * found.intercept.abs()
        fault = torch.where(found.answer.residual_norm < rounding, fault & int(_OF_A_CLOSE_FIT), fault)
    if options.robust:
        is_wild = (fault & int(Fault.OUTLIERS)).bool()
        fault = fault & ~int(Fault.OUTLIERS) | is_wild * int(Fault.HEAVY_TAILS)
    return fault


def _has_trend(data: Data, options: Options, found: Found) -> Tensor:
    """The review looks for a drift only where the residual has a mean, which the intercept has taken."""
    weights = data.weights / data.weights.amax(-1, keepdim=True)
    place, shares = torch.arange(weights.shape[-1], device=weights.device), weights.square()
    ramp = weights * (place - (shares * place).sum(-1, keepdim=True) / shares.sum(-1, keepdim=True))
    residual = weights * found.residual
    residual = divide(residual, residual.abs().amax(-1, keepdim=True))
    explained = divide(squared((ramp * residual).sum(-1)), ramp.square().sum(-1) * squared(residual).sum(-1))
    evidence = -(weights.count_nonzero(-1) - 2) / 2 * (-explained).log1p()
    return (evidence > options.policy.fault_evidence) & (found.answer.noise > 0)
