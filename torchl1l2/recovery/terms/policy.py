"""The thresholds of `max_nonzeros`, each with its reason. `python -m benchmarks.terms` measures the outcome.

Likeness is a squared cosine between two columns, times m: about 1 for random directions.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class TermsPolicy:
    # What kind of matrix it is
    sampled_columns: int = 7
    """About so many rows of the Gram matrix are looked at, which costs little more than one pass over A."""
    library_likeness: float = 8.0
    """The mean likeness is 50 and more among monomials of positive variables, where a descent often fails,
    and under 2 in dictionaries for patches."""
    orthogonal_likeness: float = 0.01
    orthogonal_share: float = 0.25
    """8% of random pairs fall below that likeness, and half of those in an overcomplete DCT for patches."""
    neighbourly: float = 0.15
    locality: float = 4.0
    """On a grid, adjacent columns have this squared cosine, and four times the mean. Cosines oversampled
    three times have 0.17. The columns of a learned dictionary are in no order."""
    random_coherence: float = 4.0
    """In `log n`, twice the likeness that the nearest of n random columns has."""
    overcompleteness: tuple[float, float] = (2.0, 3.0)
    """With more columns for each row, a grid is no blur, and coherent columns are no library: both are
    dictionaries. Searching one of raw patches as a library takes 30 times as long as a descent."""

    # Whether a fit looks like a failed recovery
    decisive_gap: float = 1000.0
    """Between the weakest term and the next column. Among cosines oversampled 20 times, neighbours of the
    true columns imitate them to a gap of 200."""
    weak_margin: float = 4.0
    weak_shares: tuple[float, float] = (0.7, 0.5)
    """A term is weak if it explains less than four times what the next column would. Nine failures in ten on
    Gaussian matrices have more weak terms than 0.7 of `greedy_reach`, and right fits at 30 dB seldom do."""
    failure_exponents: tuple[float, float] = (2.0, 2.5)
    """As many leave more than the square of what a dense b leaves; less is noise beside a right fit. The
    second of each pair is for k beyond `staged_reach`, where failures are common, and catches 98% of them."""
    odds_per_round: float = 6.0
    """A fit gets a round for each six-fold of the odds against a dense b. Dense signals then get about one
    round in ten, on average."""
    staged_deviations: float = 3.0
    """The stages cost as much as hundreds of descents, so only about one dense b in 700 may get them."""
    doubtful_deviations: float = 0.5
    """From here on, a fit of k / 2 terms is judged too. A sparse signal gains on a dense one early, and later
    terms only add spread: with 28 non-zeros at 64 x 256, 86% of failures then stand out, and not 66%."""
    staged_reach: float = 3.0
    """In `greedy_reach`: 17 at 64 x 256, where rounds recover 95% of signals with 14 equal magnitudes, and
    35% of those with 18."""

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


POLICY = TermsPolicy()
