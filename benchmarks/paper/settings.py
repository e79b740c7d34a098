"""The problems, parameters and reported results of the paper's section 6."""

import math
import zlib
from dataclasses import dataclass

import torch

from torchl1l2 import problems

SUCCESS = 1e-3  # the largest relative error that counts as recovery
RADIUS = 1e7
TOL = 1e-8  # on the relative change of x
ITERATIONS_PER_UNKNOWN = 500


@dataclass(frozen=True)
class DctCase:
    """An oversampled DCT problem. The paper calls the first three fields s, F and D."""

    sparsity: int
    oversampling: int
    decades: int
    noise: float = 0.0
    lam: float = 0.008
    m: int = 64
    n: int = 1024

    @property
    def name(self) -> str:
        return f"s{self.sparsity}-F{self.oversampling}-D{self.decades}"

    @property
    def eps(self) -> float:
        """The radius of the paper's data constraint."""
        return 3e-3 * math.sqrt(self.m) if self.noise else 0.0

    @property
    def matrix_name(self) -> str:
        """Cases that agree in this share a matrix within a trial, so that they can be solved as one batch."""
        return f"dct-{self.m}x{self.n}-F{self.oversampling}"

    def problem(self, trial: int) -> problems.Problem:
        """One problem in float64. Each trial has its own matrix, signal and noise."""
        seed = _seed(self.matrix_name, trial)
        A = problems.dct_matrix(self.m, self.n, oversampling=self.oversampling, seed=seed)
        generator = torch.Generator().manual_seed(_seed(self.name, trial))
        x = problems.sparse_signals(self.n, self.sparsity, decades=self.decades, seed=generator)
        noise = self.noise * torch.randn(self.m, generator=generator, dtype=A.dtype)
        return problems.Problem(A, A @ x + noise, x)


@dataclass(frozen=True)
class GaussianCase:
    """A problem of Table 2. The paper's text says unit columns, but its numbers need orthonormal rows."""

    m: int
    orthonormal_rows: bool = True
    n: int = 512
    sparsity: int = 130
    noise: float = 0.1
    lam: float = 0.01  # the first value of `halving_schedule`

    @property
    def name(self) -> str:
        return f"m{self.m}" if self.orthonormal_rows else f"m{self.m}-unit-columns"

    @property
    def eps(self) -> float:
        """The radius of the paper's data constraint."""
        return 0.05 * math.sqrt(self.m)

    @property
    def matrix_name(self) -> str:
        return self.name

    def problem(self, trial: int) -> problems.Problem:
        """One problem in float64. Each trial has its own matrix, signal and noise."""
        return problems.gaussian(
            self.m,
            self.n,
            self.sparsity,
            noise=self.noise,
            orthonormal_rows=self.orthonormal_rows,
            seed=_seed(self.name, trial),
        )


Case = DctCase | GaussianCase


def halving_schedule(k: int) -> float:
    """Table 2's lam: 0.01, halved every 10 iterations up to iteration 500."""
    return GaussianCase.lam * 0.5 ** (min(k, 500) // 10)


def _seed(name: str, trial: int) -> int:
    return zlib.crc32(f"{name}/{trial}".encode())


SPARSITIES = (2, 6, 10, 14, 18, 22)
_NOISE_FREE_LAM = {1: (0.001,) * 6, 3: (0.004,) * 6, 5: (0.004, 0.004, 0.1, 0.2, 0.5, 0.5)}

CONVERGENCE = tuple(DctCase(5, F, D) for F in (1, 5) for D in (1, 2, 3))
"""Figures 1 and 2."""

NOISE_FREE = tuple(
    DctCase(s, F, D, lam=lam)
    for F in (1, 5)
    for D in (1, 3, 5)
    for s, lam in zip(SPARSITIES, _NOISE_FREE_LAM[D], strict=True)
)
"""Figure 3, where the paper runs 100 trials."""

TABLE_1 = tuple(DctCase(s, F, D, noise=0.01) for s in (8, 12) for F in (5, 15) for D in (2, 3))
"""20 trials each. The error is `||x - x_true|| / max(1, ||x_true||)`."""

TABLE_2 = tuple(GaussianCase(m) for m in (238, 250, 276, 300))
"""20 trials each. The error, which the paper calls MSE, is `||x - x_true||`."""

FIGURE_4 = tuple(GaussianCase(m) for m in (230, 238, 250, 276, 300, 330))
"""The rows of Table 2 and the two ends of the paper's range."""

# The reported results hold one value for each case of TABLE_1 or TABLE_2, in order.
TABLE_1_ERROR = {
    "spgl1": (2.8587e-2, 4.4835e-3, 4.6736e-1, 3.3159e-1, 1.3524e-1, 5.9235e-2, 5.7682e-1, 5.2954e-1),
    "ppga-ml": (1.9687e-3, 6.4040e-4, 1.4949e-1, 3.9199e-2, 3.6374e-2, 3.7540e-3, 1.6896e-1, 5.9615e-1),
    "ppga-nl": (1.9687e-3, 6.4038e-4, 1.4949e-1, 3.9198e-2, 3.6374e-2, 3.7566e-3, 1.6896e-1, 6.3612e-1),
    "mba-1": (2.3131e-3, 6.4730e-4, 1.4906e-1, 4.0596e-2, 3.6647e-2, 3.2676e-3, 1.6960e-1, 6.9707e-1),
    "mba-2": (2.2823e-3, 6.7796e-4, 1.4813e-1, 3.7558e-2, 3.6384e-2, 3.8409e-3, 2.0444e-1, 1.4882),
}

# The paper prints L1's error and time at m = 250 in each other's columns; here they are put back.
TABLE_2_ERROR = {
    "l1": (5.8823, 5.4922, 4.6324, 3.8959),
    "ppga-ml": (5.6732, 5.2034, 4.1928, 3.3343),
    "ppga-nl": (5.6612, 5.2121, 4.2022, 3.3618),
    "l1-l2": (5.5579, 5.2177, 4.2906, 3.5378),
    "half": (5.8895, 5.5149, 4.3665, 3.4908),
}
TABLE_2_DEVIATION = {
    "l1": (0.5491, 0.6880, 0.6524, 0.5256),
    "ppga-ml": (0.6699, 0.8307, 0.7112, 0.4409),
    "ppga-nl": (0.6423, 0.8217, 0.6985, 0.4621),
    "l1-l2": (0.5955, 0.7367, 0.6378, 0.5497),
    "half": (0.6915, 0.8703, 0.6693, 0.5393),
}
TABLE_2_ORACLE = (4.6338, 4.1429, 3.4251, 2.9320)  # a squared error, unlike the rest
TABLE_2_TRIALS = 20
