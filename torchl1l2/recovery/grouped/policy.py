"""The thresholds for groups, each with its reason. The rest are those of the ordinary stages.

`python -m benchmarks.measurements` measures the outcome.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    # Fits
    log_rarity: float = 2.5
    """Noise gets a useless group in for one set in twelve. At 3.5, noisy groups are lost more often, and a
    fit with few rows to spare can lose so many that it fails."""
    largest_work: int = 2**28
    """Of `m min(m, n) n`, about 10 ms. Each move and each Bayesian step of a matrix costs that much."""
    fullest: float = 0.8
    """Seeds fill this much of the rank. At 0.6, 14 groups of 5 in 90 rows fail four times as often."""
    least_strength: float = 0.25
    """A seed's energy over its uncertainty. At 1, hard problems lose true groups."""
    free_cancellation: float = 3.0
    """`||x||^2` beyond this pays a Gaussian prior's price, or neighbours with huge opposite values would fit
    the noise. The price is paid for `few_channels` at most, as it pushes coherent sources apart."""
    moves: int = 60
    """A bound only: strides double, so a descent takes about ten."""
    least_gain: float = 1e-3
    """In nats. Less is the same fit again, to rounding."""

    # The search of a matrix
    bayes_steps: int = 40
    """Twice as many resolve no more close sources, and half as many a few percent fewer."""
    first_noise: float = 0.1
    """The share of b that Bayesian learning first takes for noise; each step corrects it."""
    least_relevance: float = 0.05
    """Groups below this only lengthen the descent."""
    exchanges: int = 8
    leavers: int = 6
    """Rounds, and the weakest groups that each tries to replace. They raise the share of close sources that
    are resolved from 73% to 90%, and twice as many leavers add nothing."""
    few_channels: int = 4
    """Up to this many, the ordinary search among alike columns finds supports that the stages for groups
    miss. Its cost grows with the channels, and its use falls."""

    # The search of a large A with alike columns
    working_columns: int = 640
    working_entries: int = 2**24
    """About two seconds of Bayesian learning, and 128 MB."""
    working_rounds: int = 2
    """The second offers the neighbours of what the first has found."""

    # Noise that the channels have in common
    common_deviations: float = 5.0
    """The residuals' squared correlations must add up to this many standard deviations above chance."""
    repricings: int = 3
    """Faint sources are correlated too, until the second round has let them in."""

    # The choice of answer
    fullest_resolved: float = 0.15
    """Of the rank. A larger fit among alike columns can leave as little as the noise by imitating it."""
    sparsity_price: float = 0.5
    """As for single entries, but a whole group comes or goes at once."""


DEFAULT_POLICY = Policy()
