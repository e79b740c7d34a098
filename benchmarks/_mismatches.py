"""Matrices of many kinds, crossed with the ways in which real data errs, or with kinds of signal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import norm
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

Array = NDArray[Any]

LASSO_LAM = 0.05  # of max |A^H b|
ALLOWED = 1.5  # times the lasso's error


class Instrument(NamedTuple):
    """`response(positions, width)` has a column for each position; A is the one for 0 to n - 1 at width 1."""

    response: Callable[[Array, float], Array]
    n: int
    spikes: int
    gap: int  # the least distance between two spikes


class Instance(NamedTuple):
    A: Array
    b: Array
    x: Array
    noise: float  # the level that a user would state: it leaves out errors in A, which the user is unaware of


def _fixed(matrix: Array, spikes: int) -> Instrument:
    return Instrument(lambda positions, width: matrix[:, positions.astype(int)], matrix.shape[1], spikes, 1)


def _pulse(shape: Callable[[Array], Array], scale: float, stride: int = 1, n: int = 200) -> Instrument:
    times = np.arange(0, n, stride)[:, None]
    return Instrument(lambda positions, width: shape((times - positions) / (scale * width)), n, 6, 12)


def _gaussian(random: Generator) -> Instrument:
    return _fixed(random.normal(size=(80, 240)), 8)


def _masks(random: Generator) -> Instrument:
    return _fixed((random.random((80, 240)) < 0.5).astype(float), 6)


def _regression(random: Generator) -> Instrument:
    return _fixed(lfilter([1], [1, -0.9], random.normal(size=(120, 60))), 5)


def _graded(random: Generator) -> Instrument:
    """Singular values that fall a hundredfold, although no two columns are coherent."""
    left, _, right = np.linalg.svd(random.normal(size=(100, 120)), full_matrices=False)
    return _fixed(left * np.geomspace(1, 0.01, 100) @ right, 5)


def _running_sum(random: Generator) -> Instrument:
    return _fixed(np.tri(150), 4)._replace(gap=20)


def _cosines(random: Generator) -> Instrument:
    times = random.random((64, 1))
    return Instrument(lambda positions, width: np.cos(2 * np.pi * times * positions / 5), 400, 6, 12)


def _fourier(random: Generator) -> Instrument:
    times = random.choice(256, (64, 1), replace=False) - 128
    return Instrument(lambda positions, width: np.exp(2j * np.pi * times * positions / 256), 256, 6, 3)


def _antennas(random: Generator) -> Instrument:
    sensors = np.arange(24)[:, None] - 11.5
    return Instrument(lambda positions, width: np.exp(2j * np.pi * sensors * positions / 96), 96, 3, 8)


def _blur(random: Generator) -> Instrument:
    return _pulse(lambda t: np.exp(-(t**2) / 2), random.uniform(1.5, 3))


def _slight_blur(random: Generator) -> Instrument:
    return _pulse(lambda t: np.exp(-(t**2) / 2), random.uniform(0.7, 1.3))


def _coarse_blur(random: Generator) -> Instrument:
    return _pulse(lambda t: np.exp(-(t**2) / 2), random.uniform(2, 3), stride=2)


def _ricker(random: Generator) -> Instrument:
    return _pulse(lambda t: (1 - 2 * t**2) * np.exp(-(t**2)), random.uniform(2.5, 5))


def _lorentzian(random: Generator) -> Instrument:
    return _pulse(lambda t: 1 / (1 + t**2), random.uniform(1.5, 3))


def _decay(random: Generator) -> Instrument:
    return _pulse(lambda t: np.exp(-t.clip(min=0)) - np.exp(-5 * t.clip(min=0)), random.uniform(3, 8))


UNORDERED = {
    "Gaussian": _gaussian,
    "0/1 masks": _masks,
    "correlated regressors": _regression,
    "graded spectrum": _graded,
    "running sum": _running_sum,
}
WAVES = {"cosines": _cosines, "partial Fourier": _fourier, "antenna array": _antennas}
PULSES = {
    "blur": _blur,
    "slight blur": _slight_blur,
    "blur, half the samples": _coarse_blur,
    "Ricker wavelet": _ricker,
    "Lorentzian lines": _lorentzian,
    "rise and decay": _decay,
}
INSTRUMENTS = UNORDERED | WAVES | PULSES


def _normal(random: Generator, like: Array) -> Array:
    real, imaginary = random.normal(size=(2, *like.shape))
    return (real + 1j * imaginary) / np.sqrt(2) if np.iscomplexobj(like) else real


def _smoothed(random: Generator, clean: Array) -> Array:
    return np.convolve(_normal(random, clean), np.hanning(random.integers(5, 12)), "same")


def _red(random: Generator, clean: Array) -> Array:
    return lfilter([1], [1, -random.uniform(0.7, 0.95)], _normal(random, clean))


def _blue(random: Generator, clean: Array) -> Array:
    return lfilter([1, -1], [1], _normal(random, clean))


def _drift(random: Generator, clean: Array) -> Array:
    return np.cos(2 * np.pi * (random.random() + np.linspace(0, random.uniform(0.2, 1.5), len(clean))))


def _hum(random: Generator, clean: Array) -> Array:
    return np.cos(random.uniform(0.1, 3) * np.arange(len(clean)) + random.uniform(0, 2 * np.pi))


def _outliers(random: Generator, clean: Array) -> Array:
    return _normal(random, clean) * (random.permutation(len(clean)) < max(1, len(clean) // 30))


def _clipping(random: Generator, clean: Array) -> Array:
    ceiling = random.uniform(0.7, 0.95) * abs(clean).max()
    return clean * (ceiling / abs(clean).clip(min=ceiling) - 1)


# The shapes of what is added to b. A user knows the level of the noises, and nothing of the faults.
NOISES = {"smoothed noise": _smoothed, "red noise": _red, "blue noise": _blue}
FAULTS: dict[str, Callable[[Generator, Array], Array]] = {
    "gain errors": lambda random, clean: clean * _normal(random, clean),
    "offset": lambda random, clean: np.ones_like(clean),
    "drift": _drift,
    "hum": _hum,
    "outliers": _outliers,
}
MISMATCHES = (*NOISES, *FAULTS, "clipping", "wrong width", "off the grid", "finite differences")


def instruments_for(mismatch: str) -> tuple[str, ...]:
    special = {
        "wrong width": PULSES,
        "off the grid": WAVES | PULSES,
        "finite differences": ["Lorenz library"],
    }
    return tuple(special.get(mismatch, INSTRUMENTS))


def instance(mismatch: str, instrument: str, seed: int) -> Instance:
    """Noises and faults come to 2% to 30% of b, and faults have 0.01% to 1% of white noise too."""
    random = np.random.default_rng([seed, *mismatch.encode(), *instrument.encode()])
    if mismatch == "finite differences":
        return _lorenz(random)
    response, n, spikes, gap = INSTRUMENTS[instrument](random)
    A, slack = response(np.arange(n), 1.0), n - (spikes + 1) * gap
    places = np.sort(random.integers(slack, size=spikes)) + gap * np.arange(1, spikes + 1)
    values = random.choice([2, 6]) ** random.random(spikes) * np.sign(_normal(random, A[0, :spikes]))
    values = abs(values) if random.random() < 0.5 else values
    x = np.zeros(n, A.dtype)
    x[places] = values

    shifts = random.uniform(-0.4, 0.4, spikes) * (mismatch == "off the grid")
    width = random.uniform(1.03, 1.2) ** random.choice([-1, 1]) if mismatch == "wrong width" else 1.0
    b = response(places + shifts, width) @ values
    level = norm(b) / np.sqrt(len(b))
    size, white = level * 0.02 * 15 ** random.random(), level * 1e-4 * 100 ** random.random()
    if mismatch == "clipping":
        b = b + _clipping(random, b)
    elif shape := (NOISES | FAULTS).get(mismatch):
        error = shape(random, b)
        b = b + size * np.sqrt(len(b)) * error / norm(error)
    return (
        Instance(A, b, x, size)
        if mismatch in NOISES
        else Instance(A, b + white * _normal(random, b), x, white)
    )


def _scattered(random: Generator, like: Array, sizes: Array) -> Array:
    x = np.zeros_like(like)
    x[5 + random.choice(len(x) - 15, len(sizes), replace=False)] = sizes  # the ends are barely seen
    return x * np.sign(_normal(random, like))


def _spikes(random: Generator, like: Array, count: int) -> Array:
    return _scattered(random, like, random.uniform(1, 2, count))


SIGNALS: dict[str, Callable[[Generator, Array, int], Array]] = {
    "spikes": _spikes,
    "twice as many": lambda random, like, count: _spikes(random, like, 2 * count),
    "over two decades": lambda random, like, count: _scattered(random, like, 0.01 ** random.random(count)),
    "power law": lambda random, like, count: _scattered(
        random, like, np.arange(1, len(like) - 14) ** -random.uniform(0.8, 1.5)
    ),
}


def well_specified(signal: str, instrument: str, seed: int) -> Instance:
    """The right A, and white noise of 0.01% to 20% of b. Spikes may be neighbours."""
    random = np.random.default_rng([seed, *signal.encode(), *instrument.encode()])
    response, n, spikes, _ = INSTRUMENTS[instrument](random)
    A = response(np.arange(n), 1.0)
    x = SIGNALS[signal](random, A[0], spikes)
    noise = norm(A @ x) / np.sqrt(len(A)) * 1e-4 * 2000 ** random.random()
    return Instance(A, A @ x + noise * _normal(random, A[:, 0]), x, noise)


def _lorenz(random: Generator) -> Instance:
    """One of Lorenz's equations among the monomials up to cubes, from differences of a trajectory."""
    powers = np.array([(i, j, k) for i in range(4) for j in range(4 - i) for k in range(4 - i - j)])
    equations = (
        {(1, 0, 0): -10, (0, 1, 0): 10},
        {(1, 0, 0): 28, (0, 1, 0): -1, (1, 0, 1): -1},
        {(1, 1, 0): 1, (0, 0, 1): -8 / 3},
    )
    coefficients = np.array([[terms.get(tuple(power), 0.0) for power in powers] for terms in equations])

    def monomials(states: Array) -> Array:
        return (states[..., None, :] ** powers).prod(-1)

    step, start = random.uniform(0.005, 0.03), np.array([-8, 7, 27]) + random.normal(size=3)
    times = step * np.arange(400)
    path = solve_ivp(
        lambda _, state: coefficients @ monomials(state), times[[0, -1]], start, t_eval=times, rtol=1e-8
    ).y.T
    which, level = random.integers(3), 1e-4 * 100 ** random.random()
    path = path + level * random.normal(size=path.shape)
    slopes = (path[2:, which] - path[:-2, which]) / (2 * step)
    A = monomials(path[1:-1])
    lengths = norm(A, axis=0)
    return Instance(A / lengths, slopes, coefficients[which] * lengths, level / (np.sqrt(2) * step))
