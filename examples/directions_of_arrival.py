"""Find the directions of three sources from an antenna array, when one is a close echo of another.

Run: python examples/directions_of_arrival.py
"""

import torch
from matplotlib.figure import Figure
from scipy.signal import find_peaks

import torchl1l2 as tl

ANGLES = torch.tensor([-24.2, 10.3, 15.6], dtype=torch.float64)  # degrees; none is on the grid


def steering(sensors, degrees):
    """One column for each direction, with sensors in a line and half a wavelength apart."""
    return torch.exp(1j * torch.pi * torch.arange(sensors)[:, None] * degrees.deg2rad().sin())


def music(A, b, sources):
    """Large where a column of A is nearly orthogonal to the noise subspace of the snapshots."""
    noise_space = torch.linalg.eigh(b.T @ b.conj()).eigenvectors[:, :-sources]
    return 1 / (noise_space.mH @ A).abs().square().sum(0)


def main(sensors=16, snapshots=20, noise=0.3, picture="directions_of_arrival.png"):
    """Return the angles of each spectrum's three highest peaks."""
    generator = torch.Generator().manual_seed(0)
    waves = torch.randn(snapshots, 3, dtype=torch.complex128, generator=generator)
    waves[:, 2] = 0.8j * waves[:, 1]  # the echo
    b = waves @ steering(sensors, ANGLES).T
    b += noise * torch.randn(b.shape, dtype=b.dtype, generator=generator)
    grid = torch.arange(-89, 90, dtype=torch.float64)
    A = steering(sensors, grid)

    x = tl.recover(A, b, joint=True).x  # one row for each snapshot, all with the same directions

    spectra = {"MUSIC": music(A, b, sources=3), "recover": x.abs().square().mean(0)}
    found = {}
    for name, spectrum in spectra.items():
        peaks = torch.from_numpy(find_peaks(spectrum)[0])
        found[name] = sorted(grid[peaks[spectrum[peaks].argsort()[-3:]]].tolist())

    figure = Figure(figsize=(9, 5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    top.semilogy(grid.numpy(), spectra["MUSIC"].numpy(), label="estimate")
    top.set(title="MUSIC, told that there are three sources", ylabel="pseudo-spectrum")
    bottom.vlines(grid.numpy(), 0, spectra["recover"].numpy(), linewidth=3)
    bottom.set(title="recover", ylabel="power", xlabel="direction in degrees", xlim=(-45, 45))
    bottom.set_ylim(bottom=0)
    for axes in (top, bottom):
        axes.autoscale(False)
        axes.vlines(ANGLES.numpy(), *axes.get_ylim(), "C1", "dashed", label="true directions", linewidth=1)
    figure.legend(*top.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(picture)
    return found


if __name__ == "__main__":
    for name, angles in {"truth": ANGLES.tolist(), **main()}.items():
        print(f"{name}: {', '.join(f'{angle:g}' for angle in angles)} degrees")
