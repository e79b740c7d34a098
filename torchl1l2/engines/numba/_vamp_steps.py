"""The steps of `engines/torch/_vamp.py` after the first, for one problem at a time."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..vamp import LEAST_SLOPE, LEAST_UNCERTAINTY, MOST_SLOPE, Tuning
from ._polling import poll
from ._runtime import Array, helper, inlined, kernel
from ._vectors import add_scaled, assign, conjugate, correlate, energy_of, project, squared

SCALARS = ("variance", "uncertainty", "spread", "noise_variance", "risk")  # the columns of `scalars`
_LOWEST_LOGIT = -40.0  # a share below rounding
_WORK_PER_SHARE = 25  # multiply-adds, most of them in `_exp`


class Scratch(NamedTuple):
    whitened: Array
    image: Array
    observed: Array
    move: Array
    before: Array
    energy: Array
    peak: Array
    total: Array
    loss: Array
    squared_loss: Array
    shares: Array  # (1 + components, n)
    watch: Array


def workspace(m: int, n: int, components: int, dtype: DTypeLike, watch: Array) -> tuple[Scratch]:
    vectors = [*np.empty((2, m), dtype), *np.empty((3, n), dtype), *np.empty((5, n))]
    return (Scratch._make([*vectors, np.empty((1 + components, n)), watch]),)


# exp(z) for z <= 0, as the 64th power of a Taylor polynomial. Unlike the library's, it vectorises.
@helper
def _exp(z: float) -> float:
    s = max(z, _LOWEST_LOGIT) * (1 / 64)
    square = s * s  # the terms are grouped so that few wait for one another
    high = (1 / 24 + s * (1 / 120)) + square * (1 / 720 + s * (1 / 5040) + square * (1 / 40320))
    result = (1 + s) + square * (1 / 2 + s * (1 / 6)) + square * square * high
    for _ in range(6):
        result *= result
    return result


# Sets work.loss, the share of each entry that the posterior mean shrinks away, and refits the prior.
# Returns the mean posterior variance.
@inlined
def _denoise(
    counts: Array,
    variances: Array,
    uncertainty: float,
    half: float,
    threshold: float,
    tuning: Tuning,
    work: Scratch,
) -> float:
    energy, peak, total, loss, squared_loss = work.energy, work.peak, work.total, work.loss, work.squared_loss
    n, lowest, highest = len(energy), tuning.faintest * uncertainty, threshold * uncertainty
    for j in range(n):
        energy[j] = squared(work.observed[j])
    peak[:], total[:], loss[:], squared_loss[:] = -math.inf, 0.0, 0.0, 0.0
    for j in range(n):
        if energy[j] > highest:
            highest = energy[j]
    for k in range(len(counts)):
        width, shares = uncertainty + (max(variances[k - 1], lowest) if k else 0.0), work.shares[k]
        offset, slope = math.log(counts[k]) - half * math.log(width), -half / width
        for j in range(n):
            shares[j] = offset + slope * energy[j]
            peak[j] = max(peak[j], shares[j])
    for k in range(len(counts)):
        shares = work.shares[k]
        for j in range(n):
            shares[j] = _exp(shares[j] - peak[j])
            total[j] += shares[j]
    for j in range(n):
        total[j] = 1 / total[j]

    extra = tuning.pseudo_count / tuning.components
    for k in range(len(counts)):
        own_loss = uncertainty / (uncertainty + (max(variances[k - 1], lowest) if k else 0.0))
        shares, count, seen = work.shares[k], extra, 0.0
        for j in range(n):
            share = shares[j] * total[j]
            count, seen = count + share, seen + share * energy[j]
            loss[j] += share * own_loss
            squared_loss[j] += share * own_loss**2
        counts[k] = count
        if k:
            rung = lowest * (highest / lowest) ** ((k - 1) / (tuning.components - 1))
            variances[k - 1] = (seen + extra * (rung + uncertainty)) / count - uncertainty
    spread = 0.0
    for j in range(n):
        spread += (1 - loss[j]) * uncertainty + (squared_loss[j] - loss[j] ** 2) * energy[j]
    return spread / n


@kernel
def vamp_batch(
    first: int,
    last: int,
    work: Scratch,
    matrices: Array,
    spectra: Array,
    dimensions: Array,
    tuning: Tuning,
    freedom: int,
    threshold: float,
    least_noise_variance: float,
    means: Array,
    latests: Array,
    starts: Array,
    residuals: Array,
    counts: Array,
    variances: Array,
    scalars: Array,
) -> None:
    """Bring problems `first` to `last` to rest, in place. A `least_noise_variance` of 0 fixes the noise."""
    m, n = matrices.shape[1], matrices.shape[2]
    for row in range(first, last):
        A, values = matrices[row % len(matrices)], spectra[row % len(spectra)]
        mean, x, start, residual = means[row], latests[row], starts[row], residuals[row]
        variance, uncertainty, spread = scalars[row, 0], scalars[row, 1], scalars[row, 2]
        noise_variance, risk = scalars[row, 3], scalars[row, 4]
        assign(work.before, 0.0, mean, n)
        for number in range(1, tuning.block * tuning.blocks):
            poll(work.watch, 2 * A.size + _WORK_PER_SHARE * work.shares.size)
            expected = gain = rank = 0.0
            for i in range(m):
                precision = 1 / (variance * values[i] + noise_variance)
                work.whitened[i] = precision * residual[i]
                expected += dimensions[row, i] * precision
                gain += dimensions[row, i] * precision * values[i]
                rank += dimensions[row, i]
            step_size, observed, move, loss = n / gain, work.observed, work.move, work.loss
            correlate(observed, A, work.whitened)
            excess = max(energy_of(observed, n) * step_size / n, 1.0)
            uncertainty = excess * max(step_size - variance, LEAST_UNCERTAINTY * step_size)
            for j in range(n):
                observed[j] = start[j] - step_size * observed[j]
            spread = _denoise(counts[row], variances[row], uncertainty, freedom / 2, threshold, tuning, work)

            slope = min(max(spread / uncertainty, LEAST_SLOPE), MOST_SLOPE)
            onsager, averaging = slope / (1 - slope), max(tuning.averaging, 2 / (number + 2))
            for j in range(n):
                x[j] = (1 - loss[j]) * observed[j]
                mean[j] += averaging * (x[j] - mean[j])
            for j in range(n):
                move[j] = x[j] - start[j] + onsager * (x[j] - observed[j])
            conjugate(move, n)
            project(work.image, A, move, m)
            conjugate(move, n)
            conjugate(work.image, m)
            curvature = 0.0
            for i in range(m):
                curvature += step_size * squared(work.image[i]) / (variance * values[i] + noise_variance)
            relaxation = tuning.relaxation
            if energy_of(move, n) < relaxation * curvature:
                relaxation = energy_of(move, n) / curvature
            add_scaled(start, relaxation, move, n)
            add_scaled(residual, relaxation, work.image, m)
            variance = variance * excess + relaxation * (uncertainty * onsager - variance * excess)

            surprise = energy_of(work.whitened, m) / expected
            risk += averaging * (surprise * rank / expected - risk)
            if least_noise_variance > 0:
                change = surprise + tuning.noise_prior / (noise_variance * expected)
                change = min(max(change, 1 / tuning.noise_change), tuning.noise_change)
                noise_variance = max(noise_variance * change, least_noise_variance)
            if (number + 1) % tuning.block == 0:
                add_scaled(work.before, -1.0, mean, n)
                moving = energy_of(work.before, n) > tuning.tolerance * uncertainty
                if not (moving and n * uncertainty > tuning.resolved):
                    break
                assign(work.before, 1.0, mean, n)
        scalars[row, 0], scalars[row, 1], scalars[row, 2] = variance, uncertainty, spread
        scalars[row, 3], scalars[row, 4] = noise_variance, risk
