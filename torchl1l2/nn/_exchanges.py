"""Where neighbouring columns are coherent, steps settle on the wrong ones of them, and cannot leave.

So before a step, the entries around each large one are exchanged for the best few of their window.
"""

from collections.abc import Callable
from itertools import combinations

import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d, max_pool1d, pad

from ..common.grouping import join_channels
from ..common.tensors import dot, lifted, squared
from ._adaptive import Context, State
from ._frame import Frame

# The figures are changes in the total NMSE on eight oversampled DCTs with F = 5.
_REACH = 5  # 4 loses 1 dB, and 6 gains 0.2
_WIDTH = 2 * _REACH + 1
_MOST_ENTRIES = 3  # of a window
_ROWS_PER_WINDOW = 8  # 5 gains nothing
_MOST_WINDOWS = 64  # their overlaps take quadratic work
_LATE_SHARE = 3 / 8  # of the layers. A half loses 1.3 dB: what other entries miss passes for detail.
_PRICE = 6.0  # of an entry, as a log-likelihood; 3 loses 0.3 dB, and 9 gains as little
_ENERGY_SHARE = 0.25  # of b, that an entry is expected to have
# Of an exchange that the first and the last of those layers take, as windows that move at once disturb one
# another. Training found these, when they were left to it.
_SHARES = 0.85, 0.95


class Exchanges(nn.Module):
    """Learns nothing. Its buffer tells a stored state that the schedule was trained with it."""

    shares: Tensor
    subsets: Tensor

    def __init__(self, layers: int) -> None:
        super().__init__()
        late = max(1, round(_LATE_SHARE * layers))
        self.first_layer = layers - late
        self.register_buffer("shares", torch.linspace(*_SHARES, late, dtype=torch.float32, device="cpu"))
        # Places beyond the window, whose columns are 0, fill up the smaller subsets.
        subsets = [
            (*places, *range(_WIDTH, _WIDTH + _MOST_ENTRIES - size))
            for size in range(1, _MOST_ENTRIES + 1)
            for places in combinations(range(_WIDTH), size)
        ]
        self.register_buffer("subsets", torch.tensor(subsets, device="cpu"), persistent=False)

    def forward(self, layer: int, frame: Frame, context: Context, state: State) -> State:
        if layer < self.first_layer or frame.rows is None:
            return state
        channels = context.channels
        x, residual = (each.unflatten(-1, (channels or 1, -1)) for each in (state.x, state.residual))
        rows = frame.rows.to(x.dtype)
        rows = rows.unsqueeze(-3) if rows.ndim > 2 and channels is None else rows
        count = max(1, min(rows.shape[-2] // _ROWS_PER_WINDOW, _MOST_WINDOWS, x.shape[-1]))
        places, is_own = _windows(squared(x.detach()).sum(-2), count)

        # From here on the axes are (..., channels, windows, width, m).
        places, is_own = places.flatten(-2).unsqueeze(-2).expand(*x.shape[:-1], -1), is_own.unsqueeze(-3)
        columns = _columns(rows, places).unflatten(-2, (count, _WIDTH)) * is_own.unsqueeze(-1)
        old = x.gather(-1, places).unflatten(-1, (count, _WIDTH)) * is_own
        new = self._best_few(columns, old, residual, context.nonnegative)
        move = ((new - old) * self.shares[layer - self.first_layer].to(x.real.dtype)).flatten(-2)
        image = (move.unsqueeze(-2) @ columns.flatten(-3, -2)).flatten(-3)
        move = join_channels(torch.zeros_like(x).scatter_add(-1, places, move), channels or 1)
        return state._replace(
            x=state.x + move,
            residual=state.residual + image,
            lookahead=state.lookahead + move,
            lookahead_residual=state.lookahead_residual + image,
        )

    def _best_few(self, columns: Tensor, old: Tensor, residual: Tensor, nonnegative: bool) -> Tensor:
        """The likeliest subset's fit to what the entries outside the window leave of b."""
        m, spare = residual.shape[-1], _MOST_ENTRIES - 1
        target = (old.unsqueeze(-2) @ columns).squeeze(-2) - residual.unsqueeze(-2)
        gram = pad(columns.conj() @ columns.mT, (0, spare, 0, spare)).flatten(-2)
        products = pad((columns.conj() @ target.unsqueeze(-1)).squeeze(-1), (0, spare))
        misfit = dot(residual, residual).unsqueeze(-1)
        ridge = (misfit / m + 1e-7) / _ENERGY_SHARE

        subsets, energy = self.subsets, dot(target, target).detach()
        values, explained, volume = _fits(
            gram.detach(),
            products.detach(),
            ridge.detach(),
            subsets,
            lambda source, index: source[..., index],
        )
        rounding = lifted(1e-6 * energy, 1e-12)  # single precision resolves no less
        left = (energy - explained).relu() + rounding
        weight = 1.0 if old.is_complex() else 0.5
        costs = weight * (m * left.log() + volume.log()).sum(-3, keepdim=True)
        costs = costs + _PRICE * (subsets < _WIDTH).sum(-1)
        if nonnegative:
            costs = costs.masked_fill((values < 0).any(-1).any(-3, keepdim=True), torch.inf)
        lowest, choice = costs.min(-1, keepdim=True)
        best = subsets[choice].expand(*old.shape[:-1], 1, _MOST_ENTRIES)
        values = _fits(gram, products, ridge, best, lambda source, index: source.gather(-1, index))[0]
        new = torch.zeros_like(products).scatter(-1, best.squeeze(-2), values.squeeze(-2))[..., :_WIDTH]
        # A window may hold more true entries than a subset does.
        as_it_is = weight * m * (misfit + rounding).log().sum(-3, keepdim=True)
        as_it_is = as_it_is + _PRICE * (old != 0).any(-3, keepdim=True).sum(-1, keepdim=True)
        return torch.where(lowest < as_it_is, new.relu() if nonnegative else new, old)


def _windows(energy: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The places around the highest peaks, `(..., count, width)`, and whether each is nearest to its own."""
    n, flat = energy.shape[-1], energy.reshape(-1, 1, energy.shape[-1])
    # Smoothing puts a window on the middle of a cluster.
    offsets = torch.arange(-_REACH, _REACH + 1, device=energy.device)
    bell = 1 - (offsets.to(flat.dtype) / (_REACH + 1)).square()
    smooth = conv1d(flat.sqrt(), bell.view(1, 1, -1), padding=_REACH)
    peaks = smooth * (smooth >= max_pool1d(smooth, _WIDTH, 1, _REACH))
    heights, centres = peaks.reshape(energy.shape).topk(count)
    places = centres.unsqueeze(-1) + offsets
    ranks = torch.arange(count, device=energy.device)
    distances = (places.unsqueeze(-1) - centres[..., None, None, :]).abs() * count + ranks
    nearest = distances.masked_fill((heights <= 0)[..., None, None, :], 2 * _WIDTH * count).argmin(-1)
    is_own = (nearest == ranks.unsqueeze(-1)) & (places >= 0) & (places < n) & (heights > 0).unsqueeze(-1)
    return places.clamp(0, n - 1), is_own


def _columns(rows: Tensor, places: Tensor) -> Tensor:
    """`(..., len(places), m)`."""
    if rows.ndim == 2:
        return rows.mT.contiguous()[places]
    columns = rows.mT.expand(*places.shape[:-1], -1, -1)
    return columns.gather(-2, places.unsqueeze(-1).expand(*places.shape, rows.shape[-2]))


def _fits(
    gram: Tensor, products: Tensor, ridge: Tensor, subsets: Tensor, take: Callable[[Tensor, Tensor], Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """Ridge regression on each subset of three: its values, the energy it explains, and its determinant.

    This is `L D L^H` written out, which is many times faster than a batch of tiny factorisations.
    """
    first, second, third = subsets.unbind(-1)

    def entry(row: Tensor, column: Tensor) -> Tensor:
        return take(gram, row * products.shape[-1] + column)

    d1 = entry(first, first).real + ridge
    l21, l31 = entry(second, first) / d1, entry(third, first) / d1
    d2 = (entry(second, second).real - squared(l21) * d1).relu() + ridge
    l32 = (entry(third, second) - l31 * l21.conj() * d1) / d2
    d3 = (entry(third, third).real - squared(l31) * d1 - squared(l32) * d2).relu() + ridge
    z1 = take(products, first)
    z2 = take(products, second) - l21 * z1
    z3 = take(products, third) - l31 * z1 - l32 * z2
    x3 = z3 / d3
    x2 = z2 / d2 - l32.conj() * x3
    x1 = z1 / d1 - l21.conj() * x2 - l31.conj() * x3
    explained = squared(z1) / d1 + squared(z2) / d2 + squared(z3) / d3
    return torch.stack([x1, x2, x3], -1), explained, d1 * d2 * d3
