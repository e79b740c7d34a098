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
from ...core.units import length_of, noise_unit
from ...noise import Whitening
from ...operators import Dense, Operator
from ..options import Options
from ..priors import basis_of
from ..problem import Method
from ..sampling import WORKING_COLUMNS, Chains, sample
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
    A, b = rows.compose(data.A), rows.apply(data.b.unsqueeze(-2))[..., 0, :]
    answer, box = data.answer.flat(b.dtype), data.box.map(partial(torch.flatten, end_dim=1))
    x, is_free = answer.x, is_among(options.free, n, b.device)
    if (T := basis_of(data.A, data.b, options)) is not None:
        A, x, box = A @ T.H, T(x), Box()
    elif options.nonnegative and box.low is None:
        box = box._replace(low=torch.zeros_like(answer.noise))
    low, high = box.bounds(x.real)
    box = Box(low.masked_fill(is_free, -torch.inf), high.masked_fill(is_free, torch.inf), box.total)

    # For what x has beyond the point of the box that is nearest to 0, and for a b of unit length
    system, base = (
        prepare(A, b, real=options.is_real)[0].explicit_if_small(),
        box.clamp(torch.zeros_like(x.real)),
    )
    unit = length_of(system.b).maximum(length_of(system.A(box.project(torch.zeros_like(x.real)).to(x.dtype))))
    level = noise_unit(unit, options.is_real and b.is_complex())
    system, x = System(system.sensing, -system.residual(base.to(x.dtype)) / unit), (x - base) / unit
    chains = _chains(
        system, box.about(base).divided(unit), options, channels, (data.noise.view(-1, 1) / level).square()
    )

    gains = squared(divide(x, system.sensing.column_scale)) / (answer.noise / level).square()
    is_fit = (answer.method == Method.LEAST_SQUARES) & (T is None)
    is_in = torch.where(is_fit, x != 0, gains > Groups(n).chance_level(0)) | is_free
    variance, inclusion = _moments(chains, x, is_in)
    low, high = chains.box.bounds(x.real)
    variance = variance.minimum(torch.maximum(x.real - low, high - x.real).square())  # a chain can overshoot
    is_surely_in = (x.abs() > options.rounding(0.0) * x.abs().amax(-1, keepdim=True)) | is_free
    variance, inclusion = variance * ~answer.exact, torch.where(answer.exact, is_surely_in, inclusion)
    variance = variance if T is None else _of_samples(T, variance)
    return _Spread(*(field.unflatten(0, (sets, channels)) for field in (variance, unit, inclusion)))


def _chains(system: System, box: Box, options: Options, channels: int, noise_variance: Tensor) -> Chains:
    """The free columns make one more group."""
    labels = torch.arange(system.n, device="cpu") if options.groups is None else options.groups.cpu()
    labels = torch.where(is_among(options.free, system.n, labels.device), labels.max() + 1, labels)
    limit = options.max_nonzeros and int(options.max_nonzeros) + bool(options.free)
    return Chains(
        system, box, Partition(labels, system.b.device), channels, noise_variance, options.free, limit
    )


def _moments(chains: Chains, x: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """The mean squared distance from x, and the chance of being non-zero."""
    if start.unflatten(0, (-1, chains.channels)).any(1).sum(-1).max() > WORKING_COLUMNS:
        raise ValueError(f"uncertainty is limited to signals with {WORKING_COLUMNS} significant entries")
    parts = [sample(take(chains, some), x[some], start[some])[:3] for some in chains.chunks()]
    mean, power, inclusion = map(concatenate, zip(*parts, strict=True))
    return (power - 2 * (mean.conj() * x).real + squared(x)).relu(), inclusion.clamp(max=1)


def _of_samples(T: Operator, variance: Tensor) -> Tensor:
    """From the variances of coefficients, taken to be independent."""
    signs = seeded_normal((_PROBES, 1, variance.shape[-1]), 0, variance.dtype, variance.device).sign()
    return (
        sum((squared(T.adjoint(sign * variance.sqrt())) for sign in signs), torch.zeros_like(variance))
        / _PROBES
    )
