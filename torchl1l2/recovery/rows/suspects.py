"""The rows to leave out at first, where a fit to all of them would imitate the outliers and so hide them."""

from dataclasses import replace
from itertools import product
from operator import add

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...common.tensors import divide, dot, median_of, norm, seeded_normal
from ...core import sensing
from ...core.box import Box
from ...core.linalg import shortest_solution
from ...operators import Dense, HStack, Identity, Operator
from ..options import Options
from ..priors import basis_of
from .data import Data
from .parts import Shared, answer_on_rows

# With more rows than this for each column, any fit leaves three quarters of an outlier in its residual.
_ROWS_PER_COLUMN = 4
_SPIKE_DEVIATIONS = 5  # of the noise; a row's column also takes up that of the channels where it is sound
_TALL = 1.5  # rows for each column, below which Huber's fit can follow the outliers themselves
_HUBER_ROUNDS, _HUBER_STEPS = 20, 3  # more of either finds no more outliers
# In median residuals. A fit with few spare rows leaves half of them near 0, so 6 suspects many good rows.
_HUBER_DEVIATIONS = 10
_SLIGHT_BLUR = 0.5  # the cosine between white noise and its image: a Gaussian of about one sample
# Hampel's test, in median deviations of a sample's neighbours and of the whole signal. With 4 for the first,
# a clean photograph gains up to 1 dB, and one with salt and pepper loses about as much.
_LOCAL_DEVIATIONS, _GLOBAL_DEVIATIONS = 3, 6
_REACH = {1: 2, 2: 2, 3: 1}  # by the number of axes: enough neighbours for a median with half of them missing


def first_suspects(data: Data, options: Options, widened: Shared | None) -> Tensor:
    """A minority of each problem's rows, or none."""
    (m, n), present, grid = data.A.shape, data.weights > 0, options.structure and options.structure.grid
    if (T := basis_of(data.A, data.b, options)) is not None:
        data, options, grid = (
            data._replace(A=data.A @ T.H),
            replace(options, nonnegative=False, real=options.is_real),
            None,
        )
    data, options = data._replace(box=Box()), replace(options, structure=None, real=options.is_real)
    suspects = torch.zeros_like(present)
    if len(data.b) and not grid and m <= _ROWS_PER_COLUMN * n:
        suspects = present & _with_own_columns(data, options, widened)
    if len(data.b) and not grid and m > _TALL * n:
        suspects |= _far_from_huber_fit(data, options.intercept)
    if len(data.b) and grid and (sampling := _as_sampling(data)) is not None:
        suspects = present & _unlike_neighbours(data._replace(A=sampling), grid)
    # Among empty counts, calling all the others wild would give a perfect fit.
    return suspects & (2 * suspects.sum(-1, keepdim=True) < (present & (data.b != 0)).sum(-1, keepdim=True))


def _with_own_columns(data: Data, options: Options, widened: Shared | None) -> Tensor:
    """The rows whose column is taken by a sparse fit that is offered one for each row."""
    m, n = data.A.shape
    signs: list[complex] = [1, -1] if options.nonnegative else [1]
    if options.is_real and data.b.is_complex():
        signs += [1j * sign for sign in signs]
    A, labels = _widened(data, signs), options.groups
    if labels is not None:
        labels = labels.unique(return_inverse=True)[1]
        labels = torch.cat([labels, torch.arange(n, A.shape[1], device=labels.device)])
    # Neither a limit nor a noise model is meant for these.
    options = replace(options, groups=labels, max_nonzeros=None, fit_only=True, noise_model="white")
    data = data._replace(A=A)
    alone = answer_on_rows(data, replace(options, joint=False), widened).answer.x
    suspects = (alone[..., n:] != 0).unflatten(-1, (len(signs), m)).any(-2)
    if data.b.shape[1] == 1:
        return suspects
    # A sensor may be bad in every channel, and the channels too hard to fit alone.
    together = answer_on_rows(data, options, widened).answer
    spikes = A(pad(together.x[..., n:], (n, 0)).to(data.b.dtype)).abs() * data.weights
    return suspects | (spikes > _SPIKE_DEVIATIONS * together.noise.unsqueeze(-1))


def _widened(data: Data, signs: list[complex]) -> Operator:
    A, m = data.A, data.A.shape[0]
    if A.batch_shape or m * A.shape[1] <= sensing.SMALL_OPERATOR:
        A = Dense(A.to_dense(dtype=data.b.dtype, device=data.b.device))
    length = sensing.Sensing.of(A, data.b).column_norm
    if type(A) is not Dense or (m * m > max(sensing.SMALL_OPERATOR, m * A.shape[1]) and not A.batch_shape):
        return HStack(A, *(sign * float(length.mean()) * Identity(m) for sign in signs))
    spikes = length.view(*A.batch_shape, 1, 1) * torch.eye(m, dtype=data.b.dtype, device=data.b.device)
    return Dense(torch.cat([A.matrix, *(sign * spikes for sign in signs)], -1))


def _far_from_huber_fit(data: Data, intercept: bool) -> Tensor:
    """For a tall A, whose x need not be sparse. Each round fits the residual, clipped at its median."""
    A, weights, present = data.A, data.weights, data.weights > 0
    scale = sensing.Sensing.of(A, data.b).column_scale.view(*A.batch_shape, -1)
    level = intercept / A.shape[0] ** 0.5  # the entries of the offset's column

    def forward(x: Tensor) -> Tensor:
        return weights * (A(x[..., 1:] * scale) + level * x[..., :1])

    def adjoint(y: Tensor) -> Tensor:
        return torch.cat([level * (weights * y).sum(-1, keepdim=True), A.adjoint(weights * y) * scale], -1)

    residual = weights * data.b
    for _ in range(_HUBER_ROUNDS):
        unit = median_of(residual.abs(), present)
        clipped = divide(residual, residual.abs().maximum(unit))
        residual = residual - unit * forward(shortest_solution(forward, adjoint, clipped, _HUBER_STEPS))
    return residual.abs() > _HUBER_DEVIATIONS * median_of(residual.abs(), present)


def _as_sampling(data: Data) -> Operator | None:
    """A if each of its rows sees a single entry of x, the identity if it is a slight blur, or else None."""
    m, n = data.A.shape
    probe = seeded_normal((1, n), 0, data.b.real.dtype, data.b.device)
    one, first, second = (data.A(probe.pow(power).to(data.b.dtype)) for power in range(3))
    # Only through such rows do products pass.
    if (
        norm(one * second - first * first) <= torch.finfo(probe.dtype).eps ** 0.5 * norm(first * first)
    ).all():
        return data.A
    is_blur = m == n and (dot(first, probe) > _SLIGHT_BLUR * norm(first) * norm(probe)).all()
    return Identity(n) if is_blur else None


def _unlike_neighbours(data: Data, grid: tuple[int, ...]) -> Tensor:
    """The shrinkage would keep a wild sample as fine detail, so it is compared with those around it."""
    A, precision = data.A, data.weights.square().to(data.b.dtype)
    coverage = A.adjoint(precision * A(data.b.new_ones(*data.b.shape[:2], A.shape[1]))).real
    values, seen = divide(A.adjoint(precision * data.b), coverage), coverage > 0
    reach = _REACH[len(grid)]
    corners = [corner for corner in product(range(2 * reach + 1), repeat=len(grid)) if set(corner) != {reach}]

    def around(x: Tensor) -> Tensor:
        x = pad(x.unflatten(-1, grid), [reach] * 2 * len(grid))
        windows = (
            x[(slice(None),) * 2 + tuple(map(slice, corner, map(add, corner, grid)))] for corner in corners
        )
        return torch.stack([window.flatten(-len(grid)) for window in windows], -1)

    is_there, is_wild = around(seen), torch.zeros_like(seen)
    for part in (values.real, values.imag) if values.is_complex() else (values,):
        neighbours = around(part)
        level = (median_of(neighbours, is_there) - median_of(-neighbours, is_there)) / 2  # true on a slope
        local, apart = median_of((neighbours - level).abs(), is_there)[..., 0], (part - level[..., 0]).abs()
        is_wild |= apart > _LOCAL_DEVIATIONS * local + _GLOBAL_DEVIATIONS * median_of(apart, seen)
    return A(is_wild.to(data.b.dtype)) != 0
