"""Least-squares fits of at most k terms: what the search is asked for, and its rules.

A *descent* grows the support to k columns by orthogonal least squares, and then exchanges one column for
another while that lowers the residual. Each *round* of a search disturbs the best fit so far, and descends
again. The kernel keeps the tableau `(A_S^H A_S)^-1 [A_S^H A | A_S^H b | I]`, which prices every entry, exit
and exchange of a column without a pass over A.
"""

from typing import NamedTuple

from torch import Tensor

from ..core.system import System
from .fit import Fit, FitTask

# A search ends once the weakest term explains this many times more than the best next column would. Wrong
# fits to polynomial libraries reach some 40.
CLEAR_GAP = 100.0
# Or once so many replacements have led back to the best fit, as they do to a right one beside weak terms.
RETURNS = 3
EXCHANGE_MARGIN = 1e-8  # a smaller relative gain may be rounding, as between two copies of a column
DESCENTS = 3  # an exchange can make a term needless, and its place is then filled; seldom more than once
REFINEMENTS = 3  # each wins as many digits as the Gram matrix has left
PLANTED = 1 / 32  # of `least_pivot`, for the columns of an earlier fit, whose pivots depend on their order
MOST_COLUMNS = 2**24  # a column's number must fit in the bits that a kernel drops from its gain

_RESOLVED_PIVOT = 1e-12  # leaves a Gram matrix in 64 bits about three digits, from which refinement converges
_PIVOT_PER_ROUNDING = 10  # values that cancel further would lose their fit when rounded to the data's type
_LARGEST_TABLEAU = 2**32  # k m n: some seconds, at one pass over A for each term


class TermsTask(NamedTuple):
    """Fit each b with at most `terms` columns. Scalars are `(count, 1)`."""

    fitting: FitTask
    terms: int  # at most m and n
    least_gain: Tensor  # a term must lower `||r||^2` by more than this
    # A round grows the fit by so many columns and prunes it back. If negative, it replaces so many at random.
    moves: tuple[int, ...] = ()

    @property
    def least_pivot(self) -> float:
        """A column enters only if its squared distance from the span exceeds this times `1 + ||w||^2`, for
        its fit w on the support. That bounds the condition number, which the distance alone does not.
        """
        return max(_RESOLVED_PIVOT, _PIVOT_PER_ROUNDING * self.fitting.rounding**2)

    def cost(self, fit: Fit) -> Tensor:
        """What ranks fits. Lower is better."""
        return fit.energy + self.least_gain * fit.size

    def width(self, seeds: int) -> int:
        """The most columns that a fit holds on its way."""
        system = self.fitting.system
        return max(1, seeds, min(self.terms + max((0, *self.moves)), system.m, system.n))

    def exchanges(self, is_first: bool) -> int:
        """The most in one descent. The first, from no seeds, is all that most problems get: it must be quick.
        A later one that has found the way to a sparse signal may have to exchange most of its terms.
        """
        if self.terms == self.fitting.system.m:  # nothing is left, so rounding would decide
            return 0
        return max(8, self.terms // 4) if is_first else 4 * self.terms


class Terms(NamedTuple):
    """A fit of width k, in no order, with -1 for each unused place."""

    fit: Fit
    next_gain: Tensor  # what the best further column would take off `||r||^2`


def has_tableau(system: System, terms: int) -> bool:
    """If not, subspace pursuit takes its place, which moves many columns at once, and makes no rounds."""
    is_small = terms * system.m * system.n <= _LARGEST_TABLEAU and system.n <= MOST_COLUMNS
    return system.matrix is not None and is_small
