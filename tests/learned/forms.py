"""A small network of every kind, with measurements for it."""

import torch
from reference import normal

import torchl1l2 as tl
from torchl1l2.nn._fallback import Fallback

M, N = 12, 30
A, _, X = tl.problems.gaussian(M, N, 3, batch=6, seed=4)
COMPLEX_A = torch.complex(A, A.roll(1, -1).flip(0))
SIGNALS = 0.2 + normal(200, 3) @ normal(3, N) / 4


def with_fallback(network):
    """A gate that is half open, so that both estimates and all its weights count."""
    state = {f"fallback.{key}": value for key, value in Fallback().state_dict().items()}
    state["fallback.decide"] = state["fallback.decide"] + 0.02
    network.load_state_dict(network.state_dict() | state)
    return network


FORMS = {
    "default": lambda A: tl.LearnedPPGA(A, 2),
    "plain nonnegative joint": lambda A: tl.LearnedPPGA(
        A, 2, plain=True, step_size=0.1, nonnegative=True, joint=True
    ),
    "nonnegative": lambda A: tl.LearnedPPGA(A, 2, nonnegative=True),
    "joint": lambda A: tl.LearnedPPGA(A, 2, joint=True),
    "exchanges": lambda A: tl.LearnedPPGA(A, 2, exchanges=True),
    "joint exchanges": lambda A: tl.LearnedPPGA(A, 2, exchanges=True, joint=True, real=True),
    "fallback": lambda A: with_fallback(tl.LearnedPPGA(A, 2)),
    "joint fallback": lambda A: with_fallback(tl.LearnedPPGA(A, 2, joint=True, nonnegative=True)),
    "prior": lambda A: tl.LearnedPPGA(A, 2).fit_prior(SIGNALS),
    "joint prior": lambda A: tl.LearnedPPGA(A, 2, joint=True, real=True).fit_prior(SIGNALS),
    "recording": lambda A: tl.LearnedPPGA(A, 2, shape=N),
    "image": lambda A: tl.LearnedPPGA(A, 2, shape=(5, 6), real=True),
    "joint channels": lambda A: tl.LearnedPPGA(A, 2, shape=(15, 2), joint=True),
}


def measurements(matrix):
    """`(3, 2, m)`: three problems, or for a joint network three of two channels."""
    return (X.to(matrix.dtype) @ matrix.T + 0.02 * normal(len(X), M)).view(3, 2, M)
