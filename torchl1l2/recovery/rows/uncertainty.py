"""`uncertainty`: what the posterior over supports says of an answer, under the noise model that it has."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.partition import Partition
from ...common.tensors import divide, is_among, seeded_normal, squared
from ...core.batching import concatenate, take
from ...core.box import Box
from ...core.entry import prepare
from ...core.groups import Groups
from ...core.system import System
from ...noise import Whitening
from ...operators import Dense, Operator
from ..options import Options
from ..priors import basis_of
from ..problem import Method
from ..sampling import WORKING_COLUMNS, Chains, sample
from ..units import length_of, noise_unit
from .data import Data, Found
from .mapping import Rows
from .parts import by_parts

_PROBES = 64  # give the standard deviations of a basis's samples to a tenth


class _Spread(NamedTuple):
    variance: Tensor  # about the answer, in the square of `unit`
    unit: Tensor
    inclusion: Tensor


@torch.no_grad()
def uncertainty_of(data: Data, options: Options, found: Found) -> tuple[Tensor, Tensor]:
    """Each entry's root-mean-square error, and its chance of being non-zero."""
    answer = found.answer._replace(x=found.answer.x.detach())
    if len(data.b) == 0:
        return answer.x.real, answer.x.real
    is_known = data.noise is not None and found.answer.noise_model == 0
    noise = answer.noise * is_known
    data = data._replace(model=found.whitening, noise=noise, answer=answer)
    variance, unit, inclusion = by_parts(data, options, _of_part)
    return variance.sqrt() * unit, inclusion


def _of_part(data: Data, options: Options, whitening: Whitening) -> _Spread:
    assert data.answer is not None
    assert data.noise is not None
    if whitening.weights.ndim > 1 and type(data.A) is not Dense:
        raise ValueError("uncertainty with joint needs the same rows in every channel, unless A is a matrix")
    rows, (sets, channels, n) = Rows.of(whitening, None), data.answer.x.shape
    A, b, x, box = rows.compose(data.A), rows.apply(data.b.unsqueeze(-2))[..., 0, :], data.answer.x, data.box
    if (T := basis_of(data.A, data.b, options)) is not None:
        A, x, box = A @ T.H, T(x), Box()
    system, _ = prepare(A, b, real=options.is_real)
    unit, x, answer = length_of(system.b), x.flatten(0, 1), data.answer.flat(x.dtype)
    system, box = (
        System(system.explicit_if_small().sensing, system.b / unit),
        box.map(partial(torch.flatten, end_dim=1)),
    )
    if options.nonnegative and T is None and box.low is None:
        box = box._replace(low=torch.zeros_like(unit))
    is_unbounded = is_among(options.free, n, x.device)
    box = Box(
        *(
            bound.masked_fill(is_unbounded, far)
            for bound, far in zip(box.bounds(x.real), (-torch.inf, torch.inf), strict=True)
        ),
        box.total,
    )
    base = box.clamp(torch.zeros_like(x.real))
    system, x, box = (
        System(system.sensing, system.b - system.A((base / unit).to(x.dtype))),
        (x - base) / unit,
        box.about(base).divided(unit),
    )

    level = noise_unit(unit, options.is_real and b.is_complex())
    labels = torch.arange(n, device="cpu") if options.groups is None else options.groups
    labels = torch.where(is_unbounded.cpu(), labels.max() + 1, labels.cpu())
    limit = options.max_nonzeros and int(options.max_nonzeros) + bool(options.free)
    known = (data.noise.view(-1, 1) / level).square()
    chains = Chains(system, box, Partition(labels, x.device), channels, known, options.free, limit)
    gains = squared(divide(x, system.sensing.column_scale)) / (answer.noise / level).square()
    is_fit = (answer.method == Method.LEAST_SQUARES) & (T is None)
    start = torch.where(is_fit, x != 0, gains.nan_to_num(0.0) > Groups(n).chance_level(0)) | is_unbounded
    if start.view(sets, channels, n).any(1).sum(-1).max() > WORKING_COLUMNS:
        raise ValueError(f"uncertainty is limited to signals with {WORKING_COLUMNS} significant entries")

    parts = []
    for chunk in chains.chunks():
        sampled, own = sample(take(chains, chunk), x[chunk], start[chunk]), x[chunk]
        parts.append((sampled.power - 2 * (sampled.mean.conj() * own).real + squared(own), sampled.inclusion))
    variance, inclusion = map(concatenate, zip(*parts, strict=True))
    variance = variance.relu() * ~answer.exact
    inclusion = torch.where(
        answer.exact,
        (x.abs() > options.rounding(0.0) * x.abs().amax(-1, keepdim=True)) | is_unbounded,
        inclusion.clamp(max=1),
    )
    variance = variance if T is None else _of_samples(T, variance)
    return _Spread(*(field.unflatten(0, (sets, channels)) for field in (variance, unit, inclusion)))


def _of_samples(T: Operator, variance: Tensor) -> Tensor:
    """From the variances of coefficients, taken to be independent."""
    signs = seeded_normal((_PROBES, 1, variance.shape[-1]), 0, variance.dtype, variance.device).sign()
    return (
        sum((squared(T.adjoint(sign * variance.sqrt())) for sign in signs), torch.zeros_like(variance))
        / _PROBES
    )
