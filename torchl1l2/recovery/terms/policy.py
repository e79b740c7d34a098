"""The thresholds of `max_nonzeros`, each with its reason. `python -m benchmarks.terms` measures the outcome.

Likeness is a squared cosine between two columns, times m: about 1 for random directions.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class TermsPolicy:
    # What kind of matrix it is
    sampled_columns: int = 7
    """Each costs a row of the Gram matrix. A prime, so as to fall on no grid's edge."""
    library_likeness: float = 8.0
    """The mean likeness in polynomial libraries is 15 and more, and in dictionaries for patches under 2."""
    orthogonal_likeness: float = 0.01
    orthogonal_share: float = 0.25
    """8% of random pairs fall below that likeness, and half of those in an overcomplete DCT for patches."""
    neighbourly: float = 0.15
    locality: float = 4.0
    """On a grid, adjacent columns have this squared cosine, and four times the mean. Cosines oversampled
    three times just do, and the columns of a learned dictionary, being in no order, do not."""
    random_coherence: float = 4.0
    """In `log n`, the largest likeness among random columns. About 2.5 is typical."""
    blur_overcompleteness: float = 2.0
    """A grid with fewer than this many columns for each row is a blur, and not a dictionary."""

    # Whether a fit looks like a failed recovery
    weak_margin: float = 4.0
    weak_share: float = 0.7
    """A term is weak if it explains less than four times what the next column would. 95% of the failures on
    Gaussian matrices have more weak terms than 0.7 of `greedy_reach`, and right fits at 30 dB seldom do."""
    failure_exponent: float = 2.0
    """Those failures leave what a dense b leaves to a power of 1.1 to 1.8. Less is noise beside a right
    fit."""
    odds_per_round: float = 4.0
    """A fit gets a round for each four-fold of the odds against a dense b. Dense signals then get about one
    round in five, on average."""
    staged_deviations: float = 3.0
    """The stages cost as much as hundreds of descents, so only about one dense b in 700 may get them."""
    staged_reach: float = 3.0
    """In `greedy_reach`. Below it the rounds recover over 90% of signals with equal magnitudes."""

    # The search
    rounds: int = 16
    """Each replaces half of the terms. With 20 non-zeros at 64 x 256, none recover 78% of signals, four 85%
    and sixteen 97%. Growing beyond k and back gains next to nothing there."""
    excursions: tuple[int, int] = (3, 6)
    longest_excursions: tuple[int, int] = (32, 64)
    """In a library, a fit grows by 3 k columns and is pruned back, and then by 6 k. On monomials of positive
    variables, growing by k leaves up to three quarters of the fits wrong, and by 3 k under a tenth."""
    seed_surplus: int = 2
    """The stages' fit is pruned from at most this many times k of its terms."""


TERMS_POLICY = TermsPolicy()
