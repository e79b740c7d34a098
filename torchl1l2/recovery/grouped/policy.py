from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    log_rarity: float = 2.5
    largest_work: int = 2**28
    fullest: float = 0.8
    moves: int = 60
    least_gain: float = 1e-3
    bayes_steps: int = 40
    first_noise: float = 0.1
    least_strength: float = 0.25
    least_relevance: float = 0.05
    exchanges: int = 8
    leavers: int = 12
    weak_margin: float = 3.0
    most_cancellation: float = 30.0
    sparsity_price: float = 0.5
    first_stride: int = 8
    few_channels: int = 4


DEFAULT_POLICY = Policy()
