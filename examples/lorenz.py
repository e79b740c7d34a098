"""Find the Lorenz equations from a noisy trajectory, as a few terms out of a library of monomials.

Run: python examples/lorenz.py
"""

from itertools import combinations_with_replacement

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.signal import savgol_filter

import torchl1l2 as tl

NAMES = "xyz"


def lorenz(time, state):
    x, y, z = state
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


def library(states, degree):
    """The name of each monomial up to this degree, and its values as a column."""
    terms = [term for order in range(degree + 1) for term in combinations_with_replacement(range(3), order)]
    names = ["".join(NAMES[variable] for variable in term) or "1" for term in terms]
    return names, np.stack([states[list(term)].prod(0) for term in terms], 1)


def main(duration=20, step=0.005, noise=0.05, degree=5, picture="lorenz.png"):
    """Return each equation's coefficients by the names of its terms."""
    times = np.arange(0, duration, step)
    clean = solve_ivp(lorenz, (0, duration), [-8, 8, 27], t_eval=times, rtol=1e-9).y
    measured = np.random.default_rng(0).normal(clean, noise)

    # Local polynomials give the states and their rates of change, but poorly at the two ends.
    states, rates = (savgol_filter(measured, 15, 4, deriv=order, delta=step)[:, 7:-7] for order in (0, 1))
    names, A = library(states, degree)
    sizes = range(1, 7)
    fits = [tl.recover(A, rates, max_nonzeros=k) for k in sizes]

    figure = Figure(figsize=(9, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(measured[0], measured[2], ".", color="0.2", markersize=1.5)
    left.set(title="measured trajectory", xlabel="x", ylabel="z")
    equations = {}
    for row, name in enumerate(NAMES):
        # The fewest terms that leave within 10% of what six do
        levels = [fit.noise[row].item() for fit in fits]
        chosen = next(place for place, level in enumerate(levels) if level < 1.1 * levels[-1])
        values = fits[chosen].x[row].tolist()
        equations[name] = {term: value for term, value in zip(names, values, strict=True) if value}
        right.semilogy(sizes, levels, ".-", label=written(name, equations[name]))
        right.plot(sizes[chosen], levels[chosen], "o", color=f"C{row}", fillstyle="none", markersize=10)
    right.set(title="what the best k terms leave", xlabel="k", ylabel="residual per sample")
    right.legend(frameon=False)
    figure.savefig(picture)
    return equations


def written(name, terms):
    return f"d{name}/dt = " + " ".join(f"{value:+.3f} {term}" for term, value in terms.items())


if __name__ == "__main__":
    for name, terms in main().items():
        print(written(name, terms))
