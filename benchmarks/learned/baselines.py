"""FISTA, LISTA, ALISTA and learned VAMP, written from their published descriptions.

FISTA: Beck and Teboulle (2009). LISTA: Gregor and LeCun (2010), here with the coupled weights of Chen, Liu,
Wang and Yin (2018). ALISTA: Liu, Chen, Wang and Yin (2019). Learned VAMP: Borgerding, Schniter and Rangan
(2017). Each network belongs to one matrix.
"""

import math
from collections.abc import Iterator
from itertools import product

import torch
from torch import Tensor, nn

_TINY = 1e-14


def soft(y: Tensor, threshold: Tensor | float) -> Tensor:
    return y.sign() * (y.abs() - threshold).relu()


def fista(A: Tensor, b: Tensor, lam: float, iterations: int) -> Tensor:
    """Every iterate for `lam ||x||_1 + ||Ax - b||^2 / 2`, `(iterations, batch, n)`."""
    step = float(torch.linalg.matrix_norm(A, 2)) ** -2
    x = lookahead = b.new_zeros(len(b), A.shape[1])
    t, iterates = 1.0, []
    for _ in range(iterations):
        previous, x = x, soft(lookahead - step * (lookahead @ A.T - b) @ A, step * lam)
        previous_t, t = t, (1 + math.sqrt(1 + 4 * t * t)) / 2
        lookahead = x + (previous_t - 1) / t * (x - previous)
        iterates.append(x)
    return torch.stack(iterates)


def analytic_weights(A: Tensor, ridge: float = 1e-9) -> Tensor:
    """The W that minimises `||W^T A||_F` subject to `diag(W^T A) = 1`.

    A ridge, relative to the mean eigenvalue of `A A^T`, keeps W from amplifying noise.
    """
    exact = A.double()
    gram = exact @ exact.T
    dual = torch.linalg.solve(gram + ridge * gram.diagonal().mean() * torch.eye(len(A)), exact)
    return (dual / (dual * exact).sum(0)).to(A.dtype)


class Baseline(nn.Module):
    """A network that grows by a layer at a time. Each layer has one short vector of parameters."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ParameterList()

    def starts(self) -> list[Tensor]:
        """Parameters that a new layer might start from."""
        raise NotImplementedError

    def iterates(self, b: Tensor) -> Iterator[Tensor]:
        raise NotImplementedError

    def forward(self, b: Tensor) -> Tensor:
        *_, x = self.iterates(b)
        return x

    def trajectory(self, b: Tensor) -> Tensor:
        return torch.stack(list(self.iterates(b)))


class _Thresholding(Baseline):
    """`x <- shrink(x - step W^T (Ax - b), threshold)`. A layer has the logarithms of step and threshold."""

    def __init__(self, A: Tensor, weights: Tensor) -> None:
        super().__init__()
        self.A, self.start_weights = A, weights

    def weights(self) -> Tensor:
        return self.start_weights

    def spared(self, layer: int) -> int:
        """How many of the largest entries are not shrunk."""
        return 0

    def starts(self) -> list[Tensor]:
        last = self.layers[-1].detach() if self.layers else self.A.new_zeros(2)
        factors = product((0.1, 0.3, 0.7, 1.0, 1.5), (0.03, 0.1, 0.3, 0.6, 1.0, 2.0))
        return [last + last.new_tensor(pair).log() for pair in factors]

    def iterates(self, b: Tensor) -> Iterator[Tensor]:
        x, weights = b.new_zeros(len(b), self.A.shape[1]), self.weights()
        for layer, parameters in enumerate(self.layers):
            step, threshold = parameters.exp()
            y = x - (step * (x @ self.A.T - b)) @ weights
            x = soft(y, threshold)
            if spared := self.spared(layer):
                largest = y.detach().abs().topk(spared, sorted=False).indices
                x = x.scatter_add(-1, largest, threshold * x.detach().gather(-1, largest).sign())
            yield x


class LISTA(_Thresholding):
    """Also learns W, which the layers share. It starts at ALISTA's, which spares it hours of training."""

    def __init__(self, A: Tensor, weights: Tensor) -> None:
        super().__init__(A, weights)
        self.change = nn.Parameter(torch.zeros_like(A))

    def weights(self) -> Tensor:
        # The factor suits the matrix to the learning rate of the scalars.
        return self.start_weights + 0.03 * self.start_weights.square().mean().sqrt() * self.change


class ALISTA(_Thresholding):
    """At a density of 10%, layer k spares the largest `min(1.2 k, 13)%`."""

    def __init__(self, A: Tensor, weights: Tensor, density: float) -> None:
        super().__init__(A, weights)
        self.density = density

    def spared(self, layer: int) -> int:
        return round(self.A.shape[1] * self.density * min(0.12 * (layer + 1), 1.3))


class LearnedVAMP(Baseline):
    """With the posterior mean under a Bernoulli-Gaussian prior as its shrinkage.

    A layer learns that prior, the noise, and a factor on the error that it expects. Beyond the paper, it also
    learns a damping, and how far to take the error's size from the residual, which steady small problems.
    """

    def __init__(self, A: Tensor, density: float, variance: float, noise_variance: float) -> None:
        super().__init__()
        self.left, self.values, self.right = torch.linalg.svd(A, full_matrices=False)
        odds = density / (1 - density)
        self.first = A.new_tensor([*map(math.log, (odds, variance, noise_variance)), 0, 0, 0])

    def starts(self) -> list[Tensor]:
        last = self.layers[-1].detach() if self.layers else self.first
        changes = product((0, 1), (0, 0.3), (-2, 0, 2))
        return [
            last + last.new_tensor([0, 0, 0, factor, damping, trust]) for factor, damping, trust in changes
        ]

    def iterates(self, b: Tensor) -> Iterator[Tensor]:
        n, rotated, energies = self.right.shape[1], b @ self.left, self.values.square()
        guess = b.new_zeros(len(b), n)
        error = b.square().sum(-1, keepdim=True) / energies.sum()
        y = None
        for log_odds, log_variance, log_noise, log_factor, damping, trust in self.layers:
            # The linear estimate, less what it merely repeats of the guess.
            residual = rotated - self.values * (guess @ self.right.T)
            seen = residual.square().sum(-1, keepdim=True) / energies.sum()
            error = torch.lerp((error + _TINY).log(), (seen + _TINY).log(), trust.sigmoid()).exp()
            gains = error * self.values / (error * energies + log_noise.exp())
            share = (gains * self.values).sum(-1, keepdim=True) / n
            new = guess + (gains * residual / share) @ self.right
            y = new if y is None else torch.lerp(new, y, damping)
            spread = error * (1 / share - 1).clamp(min=1e-3) * log_factor.exp()

            # The shrinkage, likewise less what it repeats of y.
            kept = log_variance.exp() / (log_variance.exp() + spread)
            evidence = (spread.log() - log_variance + kept.log() + y.square() * kept / spread) / 2
            chance = (log_odds + evidence.clamp(max=50)).sigmoid()
            x = chance * kept * y
            slope = chance * kept * (1 + (1 - chance) * kept * y.square() / spread)
            slope = slope.mean(-1, keepdim=True).clamp(1e-6, 0.9)
            guess, error = (x - slope * y) / (1 - slope), spread * slope / (1 - slope)
            yield x
