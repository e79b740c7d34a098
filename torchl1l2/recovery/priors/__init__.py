"""What x can be like, with a file for each prior. `prior_of` turns the caller's options into one."""

from dataclasses import replace
from itertools import chain

import torch
from torch import Tensor

from ...common.partition import Partition
from ...core.entry import prepare_measurements, requires_grad
from ...operators import Operator
from ..options import Options
from ..structure import is_basis, prepare_transform
from .basis import InBasis
from .blocks import Blocks
from .bounded import Bounded
from .prior import MISSING_HINT, Call, Kept, Prior, as_measurements, coarsest_epsilon, needs_gradients
from .real import RealWhereDataIs, is_real_in_disguise
from .shaped import Shaped
from .spikes import Spikes
from .terms import Terms

__all__ = [
    "MISSING_HINT", "Call", "Kept", "Prior", "as_measurements", "basis_of", "coarsest_epsilon",
    "needs_gradients", "prior_of",
]  # fmt: skip


def prior_of(A: Operator, b: Tensor, options: Options) -> Prior:
    structure = options.structure
    if structure is None or not structure.grid:
        prior = _sparse(A, b, options)
        prior = prior if structure is None or structure.box.is_open else Bounded(prior)
        return RealWhereDataIs(prior, options.joint) if is_real_in_disguise(A, b, options.joint) else prior
    T, is_a_basis = _transform(A, b, options)
    if T is None or not is_a_basis:
        options.refuse_support()
        return Shaped(structure.grid, T, options.denoiser)
    prior = InBasis(T, _sparse(A, b, replace(options, nonnegative=False)))
    return prior if structure.box.is_open else Bounded(prior)


def basis_of(A: Operator, b: Tensor, options: Options) -> Operator | None:
    """The transform, if it is an orthonormal basis."""
    T, is_a_basis = _transform(A, b, options)
    return T if is_a_basis else None


def _sparse(A: Operator, b: Tensor, options: Options) -> Prior:
    limit, n = options.max_nonzeros and int(options.max_nonzeros), A.shape[1]
    if options.joint or options.groups is not None:
        _, layout, _ = prepare_measurements(A, b, real=False, hint=MISSING_HINT)
        labels = torch.arange(n, device="cpu") if options.groups is None else options.groups
        partition, channels = Partition(labels, b.device), options.channels(layout.batch_shape)
        if 0 not in layout.batch_shape and (partition.count < n or channels > 1):
            return Blocks(options.nonnegative, partition, limit, channels)
    return Spikes(options.nonnegative) if limit is None else Terms(options.nonnegative, limit)


def _transform(A: Operator, b: Tensor, options: Options) -> tuple[Operator | None, bool]:
    given = options.structure and options.structure.transform
    if not given:
        return None, False
    flat, _, form = prepare_measurements(A, b, real=options.is_real, hint=MISSING_HINT)
    with torch.no_grad():
        T = prepare_transform(given, form)
        is_a_basis = is_basis(T, form)
    if needs_gradients(A, flat, form.dtype, options):
        _refuse_learned(given, T, flat)
    return T, is_a_basis


def _refuse_learned(given: Operator, prepared: Operator, b: Tensor) -> None:
    """A transform's copy in another precision may have lost its graph."""
    is_learned = any(tensor.requires_grad for tensor in chain(given.parameters(), given.buffers()))
    if is_learned or requires_grad(prepared, b.detach(), b.dtype):
        raise ValueError(
            "transform requires grad, but Recoverer is differentiable only in A and b: detach it, or learn a "
            "dictionary D as part of the operator, A @ D"
        )
