"""The thresholds for signals that are sparse in a transform, each with its reason.

The signal is scaled to a standard deviation near 1, and temperatures are in that unit. The values were chosen
on a dozen photographs and cartoons under masks, Fourier samples and blurs. `python -m benchmarks.images`
takes `--set name=value`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    # The cooling
    hottest: float = 0.7
    coldest: float = 0.03
    steps: int = 20
    """From about the signal's size to below a good estimate's error. Twice the steps gain about 0.1 dB."""
    noise_temperature: float = 0.2
    """Of the noise, the least temperature. At 0.6 the prior is too weak to remove noise from flat areas."""
    settled_speed: float = 0.1
    slowest_pace: float = 0.25
    """In temperatures, the move in two steps above which the cooling slows. Easy problems stay below it."""
    longest: float = 5.0
    blindness: float = 0.4
    """Runs grow up to five times as long, once linear steps miss this share of a smooth signal. They miss
    0.06 under random masks, 0.16 under large holes, and 0.7 without low frequencies, where it gains 4 dB."""
    blind_network: float = 0.2
    """Beyond this share, at samples that A sees, the network starts from the frames' estimate. It is under
    0.15 for blurs, coils and 30 views, and over 0.25 for even Fourier samples, where that gains 15 dB."""
    small: int = 2**15
    """With fewer samples, launches cost more than arithmetic, so steps grow as the root of the shortfall."""
    momentum: float = 0.7
    memory: float = 0.85
    """Of what the last shrinkage removed; at 1 the iteration is ADMM. Memory gains about 0.5 dB on Fourier
    samples, and more of it makes deblurring unstable."""

    # The prior's strength
    strength: float = 0.4
    full_strength: float = 0.65
    """Per unit of noise variance, plus the second times the share of x that A sees well, through which the
    noise passes. With one strength for all, either deblurring or denoising loses."""
    continuation: float = 0.5
    """Hot steps are stronger by this power of the temperature. At 0, noise gets in early and stays, which
    costs up to 4 dB; at 1 texture is lost."""
    guard: float = 1.05
    """MacKay's estimate passes the upper one only when noise is being fitted, and then takes over."""
    start_slack: float = 4.0
    """The noise is at most this many times what the smooth start leaves, which in 1-D is about 0.4 of it."""
    fine_trust: float = 0.85
    """Of the finest scale's noise level, which still holds some texture. It gains 1.4 dB on grass."""
    nudge: float = 1e-2
    """Below the coldest temperature, and long enough to average over the thresholds' kinks."""
    last_caution: float = 10.0
    """The last step returns to the data with this many times the usual weight on the estimate, which is now
    far better than a step's start."""
    exact_projections: int = 16
    """For exact data that step is repeated, in turn with the bounds."""
    poor_fit: float = 3.0
    unexplained_share: float = 1e-2
    """A given noise is wrong beyond a factor of 3, plus the share of b that bounds may leave."""

    # Thresholds on coefficients
    height: float = 0.65
    knee: float = 0.35
    """See `thresholds`. A height of 1.2 loses 0.3 dB; a lower knee suits cartoons, and a higher texture."""
    level_share: float = 0.3
    """Each coarser level's variance counts this much less. At 1, inpainting loses 0.6 dB."""
    transform_height: float = 1.5
    transform_knee: float = 3.0
    inner_steps: int = 3
    """For a given transform. The high knee stays close to the plain L1 norm, which leaves fewer steps in
    ramps. Twice the inner steps gain nothing."""

    # Several estimates
    risk_sharpness: float = 2.0
    """Candidates are weighted by this power of 1 / risk. Taking the least loses up to 2 dB on an ECG."""
    low_fullness: float = 0.2
    second_share: float = 0.5
    blend: float = 0.3
    """Where A sees under a fifth of x well, a run of half the length in the gradient counts for this share.
    It gains up to 0.7 dB on sharp edges. Weights from the risks lose up to 1.6 dB on smooth images."""
    worst_blended: float = 1.5
    """Times the first risk. Sound runs differ by a few percent; rough data steps can unsettle this one."""
    sparse_share: float = 0.08
    """Estimates of cartoons have 0.02 to 0.07 of their differences non-zero, and of photographs mostly over
    0.1. A smooth photograph below it only costs time."""
    flat_cooling: float = 3.0
    flat_length: float = 2.0
    flat_strength: float = 3.0
    """A cartoon's run ends three times as cold, after twice the steps. It gains 2 to 5 dB over frames."""

    # A model that is wrong
    ringing_size: float = 0.3
    ringing_seen: float = 0.4
    """Fine detail is suspect with this share of the smooth part's variance, if A sees less than this much of
    it beside white noise. Under the right blur it sees 0.6 to 2, and under a wrong one 0.05 to 0.36."""
    ringing_noises: tuple[float, ...] = (0.1, 0.3)
    left_of_ringing: float = 0.3
    """The noise levels to try then. Detail that the prior has filled in, and not the data, outlasts them."""
    outside_bounds: float = 0.5
    """The share of the residual, and of b, that is a constant beyond the bounds when they are wrong."""

    # A data step by conjugate gradients
    linear_steps: int = 4
    least_rough_weight: float = 6e-3
    """A few steps resolve no smaller eigenvalue. At 1e-3, samples that a blur barely sees run off."""

    # The search for an exact signal
    most_noise: float = 0.02
    """Exact data gets an estimate of its noise near the coldest temperature, or below."""
    rounds: int = 30
    round_steps: int = 100
    """A round costs a few refits. The hardest phantoms that are ever found take about half the rounds."""
    trial_rounds: int = 4
    trial_size: int = 2**13
    """Up to this size, the trial takes about as long as the estimate."""
    edge_threshold: float = 0.75
    edge_knee: float = 1.5
    """The penalty is `log(knee + |c|)`. Higher thresholds chatter, and a lower knee is slower to escape."""
    damping: float = 0.0
    """The weight of the ratio. Beside the weights it adds nothing, and alone it needs an upper bound on x."""
    averaging: float = 0.05
    """The weights follow about twenty steps. Without that lag the chatter is ten times as large."""
    fullest: float = 0.5
    """Two signals with more free values than half of m each could share their measurements."""
    least_spare: float = 0.1
    """The share of arbitrary measurements that the free values must fail to fit."""
    refit_steps: int = 300
    """Of conjugate gradients, which end after about as many steps as there are regions."""


DEFAULT_POLICY = Policy()
