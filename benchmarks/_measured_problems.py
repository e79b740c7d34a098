"""Problems with offsets, gaps, uneven noise, outliers or shared supports, and the methods that each gets."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import torchl1l2 as tl

from .baselines import cross_validated, oracle, shared_support

Methods = dict[str, Callable[[], tl.Recovery | NDArray]]

NOISE = 0.01
ROWS, COLUMNS, NON_ZEROS = 100, 200, 10


class Trial(NamedTuple):
    """`best` is least squares on the true support, with the true weights and rows, and any intercept."""

    x: NDArray
    best: NDArray
    methods: Methods
    outliers: NDArray | None = None


def offset(random: np.random.Generator, level: float, nonnegative: bool = False) -> Trial:
    A, x = _sparse(random)
    x = abs(x) if nonnegative else x
    b = A @ x + level + NOISE * random.normal(size=ROWS)
    methods: Methods = {
        "recover": partial(tl.recover, A, b, intercept=True, nonnegative=nonnegative),
        "LassoCV": partial(cross_validated.weighted_lasso_cv, A, b, intercept=True, positive=nonnegative),
    }
    return Trial(x, oracle(A - A.mean(0), b - b.mean(), x != 0), methods)


def missing(random: np.random.Generator, share: float, count: int) -> Trial:
    A = _matrix(random, ROWS, COLUMNS)
    x = np.vstack([_signals(random, COLUMNS, NON_ZEROS) for _ in range(count)])
    seen = np.array([random.permutation(ROWS) >= share * ROWS for _ in range(count)])
    b = np.where(seen, x @ A.T + NOISE * random.normal(size=seen.shape), np.nan)
    methods: Methods = {
        "recover": partial(tl.recover, A, b, row_weights=seen),
        "LassoCV": lambda: np.array(
            [cross_validated.weighted_lasso_cv(A, b[at], seen[at] * 1.0) for at in range(count)]
        ),
    }
    best = [oracle(A[rows], b[at, rows], x[at] != 0) for at, rows in enumerate(seen)]
    return Trial(x, np.array(best), methods)


def uneven_noise(random: np.random.Generator, ratio: float) -> Trial:
    A, x = _sparse(random)
    weights = random.permutation(np.resize([1, 1 / ratio], ROWS))
    b = A @ x + NOISE * random.normal(size=ROWS) / weights
    methods: Methods = {
        "recover": partial(tl.recover, A, b, row_weights=weights),
        "LassoCV": partial(cross_validated.weighted_lasso_cv, A, b, weights),
    }
    return Trial(x, oracle(weights[:, None] * A, weights * b, x != 0), methods)


def outliers(random: np.random.Generator, count: int) -> Trial:
    A, x = _sparse(random)
    is_wild = random.permutation(ROWS) < count
    spikes = random.choice([-1, 1], ROWS) * 10 ** random.uniform(1, 3, ROWS)
    b = A @ x + NOISE * (random.normal(size=ROWS) + is_wild * spikes)
    methods: Methods = {
        "recover": partial(tl.recover, A, b, robust=True),
        **({} if count else {"recover without `robust`": partial(tl.recover, A, b)}),
        "Huber lasso, told the noise": partial(cross_validated.huber_lasso_cv, A, b, NOISE),
        "LAD lasso": partial(cross_validated.lad_lasso_cv, A, b),
    }
    return Trial(x, oracle(A[~is_wild], b[~is_wild], x != 0), methods, is_wild)


def shared(
    random: np.random.Generator, m: int, n: int, count: int, channels: int = 1, size: int = 1
) -> Trial:
    """Either several `channels`, or groups of `size`."""
    A, x = _matrix(random, m, n), _signals(random, n, count, channels, size)
    b = x @ A.T + NOISE * random.normal(size=(channels, m))
    methods: Methods
    if channels > 1:
        methods = {
            "recover": partial(tl.recover, A, b, joint=True),
            "MultiTaskLassoCV": partial(cross_validated.multi_task_lasso_cv, A, b),
            "spgl1's MMV, told the noise": partial(shared_support.spgl1_mmv, A, b, NOISE),
        }
    else:
        methods = {
            "recover": partial(tl.recover, A, b, groups=np.arange(n) // size),
            "group lasso": partial(cross_validated.group_lasso_cv, A, b[0], size),
        }
    methods["sparse Bayesian learning, told the noise"] = partial(
        shared_support.sparse_bayes, A, b, NOISE, size
    )
    greedy = f"{'simultaneous' if channels > 1 else 'block'} OMP, told the count"
    methods[greedy] = partial(shared_support.block_omp, A, b, count, size)
    return Trial(x, np.array([oracle(A, channel, x[0] != 0) for channel in b]), methods)


def _sparse(random: np.random.Generator) -> tuple[NDArray, NDArray]:
    return _matrix(random, ROWS, COLUMNS), _signals(random, COLUMNS, NON_ZEROS)[0]


def _matrix(random: np.random.Generator, m: int, n: int) -> NDArray:
    A = random.normal(size=(m, n))
    return A / np.linalg.norm(A, axis=0)


def _signals(random: np.random.Generator, n: int, count: int, channels: int = 1, size: int = 1) -> NDArray:
    support = (random.permutation(n // size) < count).repeat(size)
    return random.normal(size=(channels, n)) * support
