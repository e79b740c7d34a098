"""Fits of at most k terms in tensor operations, by whichever method suits the problem."""

import torch
from torch import Tensor

from ...common.devices import widest_float
from ...common.tensors import in_precision
from ...core.batching import concatenate, take
from ...core.sensing import MatrixSensing
from ...core.system import System
from ..fit import Fit
from ..terms import Terms, TermsTask, has_tableau
from ._exchanges import exchange_terms
from ._pursuit import pursue_terms

_TABLEAUS_PER_CHUNK = 4  # tableaus may take this many times the memory of a chunk of signals


def terms_with_torch(task: TermsTask, seeds: Tensor) -> Terms:
    system = task.fitting.system
    if not has_tableau(system, task.terms):
        return concatenate([pursue_terms(take(task, chunk), seeds[chunk]) for chunk in system.chunks()])
    sensing = system.sensing
    assert isinstance(sensing, MatrixSensing)
    if widest_float(system.b.device) == torch.float64:  # a Gram matrix loses twice the digits that A does
        sensing = sensing.double
    unit = System(sensing.unit, system.b.to(sensing.dtype))
    task, width = task._replace(fitting=task.fitting._replace(system=unit)), task.width(seeds.shape[-1])
    chunks = unit.chunks(width * (unit.m + unit.n + width) // _TABLEAUS_PER_CHUNK)
    fit, next_gain = concatenate([exchange_terms(take(task, chunk), seeds[chunk]) for chunk in chunks])
    fit = Fit(fit.column, *(in_precision(field, system.b.dtype) for field in fit[1:]))
    return Terms(fit, in_precision(next_gain, system.b.dtype))
