"""The thresholds of `recover`, each with its reason.

b and A's columns have unit length, and evidence is in nats. `python -m benchmarks.ablation` measures the
stages; give it `--set name=value` to see what a threshold does to the same workloads.
"""

from dataclasses import dataclass

from ..vamp import Tuning


@dataclass(frozen=True, eq=False)
class Policy:
    # Exactness
    rounding_exponent: float = 0.8
    """Residuals up to `eps^0.8` count as 0, which leaves a fifth of the digits to rounding errors."""
    coarsest_rounding: float = 1e-2
    """In 16 bits that power nears 2%, at which wrong supports fit too."""
    least_clearance: float = 1e-14
    """Normal equations in 64 bits cannot see a smaller squared distance."""
    clearance_per_rounding: float = 4000
    """With this clearance, a change of a thousandth in x moves the residual by four times the rounding."""
    chance_margin: float = 150
    """An exact fit's squared residual must be this far below what chance leaves: five nats."""
    repeated_noise: float = 100
    """Less of b than this many roundings outside A's range means that repeated rows repeat their noise."""

    # Sparse fits
    log_rarity: float = 2.0
    """Noise gets a useless column past the threshold a few times in a hundred."""
    patience: float = 1.2
    """Growth goes on for about four columns that look like noise, as true ones may at first."""
    brief_patience: float = 0.2
    """On a large matrix each of those costs a pass over A, and one is enough to tell."""
    seed_share: float = 0.7
    """Seeds fill at most this much of a fit, so that growth can add what they miss."""
    least_thresholded_work: int = 2**19
    """Multiply-adds in a product with the batch. With fewer, the torch engine's time goes into launches and
    waits, and a first try for exact data would add a quarter to the waits on noisy data."""

    # Whether a fit is clear: significant, with only noise left
    weak_margin: float = 5.0
    """A column is weak if it passes the threshold by less than this factor."""
    weak_shares: tuple[float, float] = (0.15, 0.04)
    """The share of weak columns with a tail, and without. Fits to an ECG have 0.2 to 0.3, and to Gaussian
    spikes at 35 dB about 0.06. With 0.3 and 0.07 here, one ECG in seven passed for sparse."""
    noise_deviations: float = 5.0
    """A residual within this many standard deviations of a known noise energy is noise."""
    white_evidence: float = 4.0
    """The most that a white residual counts for: fitting whitens it, even where signal is left."""
    spectral_weight: float = 0.5
    """The residual's spectrum counts half, as a fit has picked the columns that distort it most."""
    residuals_at_ease: tuple[float, float] = (1e-3, 1e-2)
    """Outside these squared residuals, each factor of e counts as a nat against a fit. Above them much is at
    stake; below them, real noise is rare beside exact data that the fit has failed on."""
    most_suspicion: float = 5.0
    """The most that a tiny residual counts for, so that strong columns and a white residual outweigh it."""
    clear_evidence: float = 3.7
    """Odds of 40 to 1 send a fit on. With 64 to 100 rows, about one sparse noisy problem in 600 reaches them
    by chance, and most signals whose entries fall off as a power."""
    largest_residual: float = 0.1
    """Under 10 dB, shrinkage beats least squares even on the right columns."""
    fullest: float = 0.6
    """A fit with more columns than this share of the rank leaves too little residual to judge it by."""
    widest_spectrum: float = 2.0
    """Times a random matrix's spread of eigenvalues. Beyond it a few dominate, as for entries of 0 and 1, and
    the kernel's test of a residual would see only those."""
    coherent: float = 0.5
    """Beyond this squared cosine, one column can draw a greedy choice away from its neighbour."""

    # EM-VAMP
    least_noise_share: float = 1e-3
    noise_shares: int = 12
    """The noise's share of b is first sought on a ladder from 1e-3 to 1, in steps of about 2."""
    first_density: float = 0.5
    """The prior starts with half as many non-zeros as measurements, about the most that can be recovered."""
    tuning: Tuning = Tuning(  # noqa: RUF009, as a named tuple cannot change
        components=4,  # an ECG's coefficients span three decades; a fifth component gains little
        faintest=0.5,  # fainter entries look like noise; at 2 the ECG's error is 4% higher
        pseudo_count=0.5,  # keeps components alive; at 2, noise in flat patches is taken for signal
        relaxation=0.7,  # message passing is exact only for large random A, and needs damping elsewhere
        averaging=0.3,  # over about a block, which damps what oscillation is left
        noise_change=3.0,  # about what the error can fall in one step
        noise_prior=0.5,  # without it the estimate collapses on 1% to 3% of noisy patches
        block=4,  # the fewest steps that a flat patch needs, and a host wait for 450 launches
        blocks=16,  # twice as many recovered one more of 48 exact problems at the limit of recovery
        tolerance=0.5,  # a tenth of it costs half as many steps again, and changes errors by about 1%
        resolved=1e-9,  # by then greedy growth finds whatever is still missing
    )
    negligible: float = 0.02
    """Entries under this share of their standard error are returned as 0, which adds 0.04% to the error."""
    thinning_gain: float = 0.5
    """In noise variances, what a column of a thinned estimate must explain. Noisy patches then keep 1.6
    columns of some 50, and lose 0.4 dB; at 2 they lose twice that, and keep 0.8."""
    uneven_columns: float = 2.0
    """Within this factor, the lengths of A's columns make no real difference to the prior."""
    given_units_favour: float = 2.0
    """Risks are noisy, and scaling short columns up does the greater harm, so it must win clearly."""

    # The estimate for a large operator. `python -m benchmarks.operators` measures the outcome.
    random_likeness: float = 1.6
    """In thresholds, m times the coherence. A random matrix has about 1. Fourier masks on wavelets, where
    message passing loses up to 2 dB, had 2.7 and more."""
    clustered: float = 0.2
    """The correlation between adjacent sizes, which is near 0 for independent entries."""
    longest_path: int = 30
    path_overshoot: float = 0.35
    """lam halves, down to a billionth, until two values in a row have not lowered the risk."""
    path_sharpness: float = 10.0
    """Solutions are averaged with this power of 1 / risk, as risks a few percent apart do not tell which is
    nearer to x. Under a blur that gains up to 0.4 dB."""
    path_rise: float = 2.0
    """While little of b is explained, it takes this factor in the risk to end the path."""
    null_dimensions: int = 50
    null_gap: float = 0.01
    """Outside A's range, so many give the noise level to about 15%. Unless the other eigenvalues are above
    this share of the largest, a few Lanczos steps cannot tell small ones from 0."""
    fullest_path: float = 0.9
    """With more columns than this share of m, too little residual is left to cross-validate with."""
    path_steps: int = 20
    """One block of the torch engine. On unit columns that keeps up with 100 steps of FISTA."""
    neighbourhood: int = 2
    neighbours_share: float = 0.5
    """Half of a variance comes from two entries on either side. Eight gain more on inpainting, and lose on
    Fourier samples of sharp edges; so does a larger share. A share of 0.35 loses 0.1 dB on inpainting."""
    least_variance: float = 0.01
    """Of the mean, so that no entry is ruled out."""
    smoothing_steps: int = 30
    """Of conjugate gradients, from the lasso's solution: about a tenth of the path's products."""

    # Exact data that is not sparse, under a large operator
    fitting_work: int = 2**28
    """Steps times m + n that may go into fitting exact data: some seconds of a fast transform."""
    fitting_steps: tuple[int, int] = (200, 20)
    """At least the first, and at most the second for each row."""

    # The search of a large operator
    largest_working_set: int = 4096
    """Its Gram matrix takes 128 MB, and seconds to factor."""
    nearly_exact: float = 1e-6
    """A squared residual that real noise seldom goes below, and a refit that stalled often does."""
    long_stretch: int = 16
    natural_clustering: float = 0.06
    """Farther apart than the lasso spreads a spike, photographs' wavelets correlate by 0.1 or more."""
    widest_spread: float = 1.8
    """`||Ax||^2 / ||x||^2` is about how many coherent columns share each spike: over 2 in deconvolution, and
    under 1.4 for masked or blurred photographs."""

    # The choice of answer
    sparsity_price: float = 0.25
    """The extra squared error, as a share of the posterior mean's, that a sparse answer is worth."""
    decisive_margin: float = 20.0
    """Columns that beat their neighbours by this factor are right. Without this rule, about a third of the
    answers on the paper's Table 1 are smeared posterior means."""
    largest_excess: float = 1.8
    """Any clear fit must leave less than this times the estimate's noise, as nine in ten do."""
    smear: float = 2.0
    """An estimate that is this many times farther from the fit than their measurements are apart has spread
    spikes over their neighbours. From 1.5 to 2 it matters little."""
    outdone: float = 6.0
    """An operator's fit stands if it seems to predict this many times better than the cross-validated lasso.
    Fits to photographs seem about as good or worse, and right fits among coherent columns 30 times better."""
    luck_rarity: float = 5.0
    """A fit must beat what chance reaches once in 150 times. Without that, a fifth of noisy problems with 10
    rows got a fit on nearly 10 columns, and a noise level near 0."""
    honest_gap: float = 0.3
    """Of an answer's length. Honest fits and estimates differ less; short or coherent columns, by more."""

    # Whether the data contradicts the model
    fault_evidence: float = 11.0
    """A false alarm in 60,000 problems, so that a batch of several hundred seldom has one."""
    hint_evidence: float = 7.0
    """Each test sends under one right model in a thousand to a trial of its noise, which is dear."""
    poor_fit: float = 3.0
    unexplained_share: float = 0.05
    """The given noise is wrong beyond a factor of 3, plus the 5% of b that shrinkage may leave."""
    refinements: int = 3
    """Projections through the spectrum lose twice the digits that a solve would; repeats win them back."""

    # An error in A. `python -m benchmarks.mismatch` measures these, and takes `--set` too.
    harmless_overlap: float = 3.0
    neighbourly_overlap: float = 0.25
    """A clear fit is trusted if its median column's variance is below 3 times a lone column's, or below a
    quarter of that in a pair of neighbours. Imitations of a wrong kernel consist of neighbours."""
    trusted_edge: float = 30.0
    """Or if its weakest column explains this many times the whole residual. An imitation fades into the
    noise; at 10 some pass, and at 100 a right fit among very coherent columns can be overruled."""
    sharp_edge: float = 100.0
    """The same margin for an operator's fit of exact data, where no rank backs it up."""
    longest_answer: float = 2.0
    largest_core: float = 0.15
    """Neither holds for a crowd: a fit that is twice as long as b, on more than this share of the rows."""
    strong_level: float = 0.14
    """Of `max |A^H b|`. At 0.1 the error in A gets strong columns too, and at 0.2 true spikes do not."""
    amplification: float = 2.5
    probes: int = 8
    """Independent entries reach this in under one right model in a hundred; at 2, in three. Eight probes
    give their own gain to about a third."""
    straying: float = 1.3
    """An answer that is no farther than this from the strong columns, beside the lasso, is no worse."""
    fallback_lam: float = 0.05
    fallback_tol: float = 1e-4
    """Of `max |A^H b|`: about what an error of a tenth in b correlates with a column."""

    # Whether a search can pay
    rounds: int = 100
    least_rounds: int = 3
    """For small matrices, and for the largest. Success grows with the logarithm of the rounds."""
    least_unexplained: float = 2.5
    """The fit's residual over the estimated noise. A right fit stays below this 99 times in 100."""
    least_contrast: float = 2.0
    """Below this `contrast`, a signal with m / 8 equal entries has none that can be told from its
    neighbour."""
    full_evidence: float = 6.0
    """At this many times both, all rounds are spent: the median of the exact problems that need a search."""
    trial_share: float = 0.08
    """Of the rounds, for a fit that is only suspect. If it is wrong, most of its columns are right."""
    trial_evidence: float = 2.0
    """A tiny residual earns that trial with these log odds of being signal; noise seldom has them."""
    few_rows: tuple[float, float] = (2.0, 4.0)
    """In thresholds. With few rows a handful of spikes looks like noise, and a trial is cheap: below the
    first no fit is clear and all get one, and below the second an unclear fit whose noise lets columns be
    told apart."""
    lucky_rows: int = 64
    """Among incoherent columns, rounds fall with the cube of m beyond this, to none at about 250 rows."""
    crowded: float = 2.0
    """A variance this far above a lone column's means that fitted columns overlap, which a wrong fit's do."""
    crowded_contrast: float = 100.0
    """Fifty times the least. Below it, columns overlap in right fits too, and restarts only cost time."""
    local_rounds: int = 8
    """Two offer every column its four nearest neighbours. The rest mend spikes that must move together."""
    real_gain: float = 2.0
    """A rise in twice the log-likelihood that renews a search's patience: Akaike's price of a column."""
    least_gain: float = 1e-2
    """Less is the same fit again, to rounding."""

    # The L1/L2 solution
    damping: float = 1.0
    """The plain ratio. At 0 it is the lasso, which the ablation compares."""
    lam_per_noise: float = 0.02
    least_lam: float = 1e-3
    """Exact data needs a lam near 0; the least is scaled by the fourth root of the rounding. At 0.05 of the
    residual's level the solve takes half as long as at 0.01, and begins to miss signals."""
    solver_tol: float = 1e-2
    """Only the support is used."""
    most_pivots: int = 5000
    solver_steps: int = 600
    """The budgets of the two engines, which bound the time spent on a signal that is not sparse."""

    # Restarts
    restarts: int = 12
    restart_moves: int = 4
    """Chains in each round: restarts, and local moves beside them."""
    restart_patience: float = 3.0
    """At 1, a twentieth fewer hard problems are solved; at 12 no more are, in a third more time."""
    pool: float = 1.5
    restart_shares: tuple[float, float] = (0.1, 0.45)
    """Restarts draw from 0.1 to 0.45 of a fit's capacity, out of the best 1.5 times that capacity."""
    temperature: float = 3.0
    """The spread of the draws, against the logarithm of a column's size. At 1, chains are too alike and solve
    a third fewer problems; from 2 to 5 it matters little."""
    voting_share: float = 0.5
    """A chain votes with half a fit's capacity, which is about the sparsity at which a search succeeds."""
    voting_ridge: float = 0.01
    """Keeps coherent columns from casting large votes that cancel."""
    voting_sharpness: float = 4.0
    """A vote's weight is this power of 1 / ||r||^2. Equal weights solve a fifth fewer problems."""
    voting_rate: float = 0.3
    """The consensus remembers about three rounds. At 0.1 it does as well, and at 0.7 worse."""

    # Local moves
    local_moves: int = 10
    """Chains in each round. Twelve leave half as many of Table 1's hardest problems wrong as six."""
    move_patience: float = 2.0
    """At 0.5 a few more of Table 1's hardest problems stay wrong, and at 12 no fewer."""
    neighbours: int = 7
    near: float = 0.5
    """A column can shift three places either way, as far as the cosine stays above a half."""
    cluster_cosines: tuple[float, float] = (0.1, 0.6)
    shifting_share: float = 0.7
    lost_in_shift: float = 0.2
    lost_in_removal: float = 0.3
    """These only make the moves diverse: clusters from wide to tight; mostly shifts, which lose a few columns
    so that spikes can merge; otherwise removals, which also drop up to this share of the other columns."""

    # At most k terms
    decisive_gap: float = 1000.0
    """Between the weakest term and the next column. Among cosines oversampled 20 times, neighbours of the
    true columns imitate them to a gap of 200."""
    weak_gap: float = 4.0
    """A term is weak if it is not twice the size of the next column's. A failed fit has more of those than
    greedy growth is sure to find, `m / threshold`."""
    least_median_likeness: float = 0.1
    """Of m times a squared cosine: 0.45 for random columns, and near 0 for a DCT of patches."""
    term_rounds: int = 16
    """Each replaces half of the terms. With 20 non-zeros at 64 x 256, none recover 78% of signals, four 85%
    and sixteen 97%."""
    excursions: tuple[int, int] = (3, 6)
    longest_excursion: int = 64
    """A fit also grows by 3 k columns and is pruned back, and then by 6 k. On monomials of positive
    variables, growing by k leaves up to three quarters of the fits wrong, and by 3 k under a tenth."""


DEFAULT_POLICY = Policy()
