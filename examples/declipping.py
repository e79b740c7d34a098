"""Restore the peaks of a clipped sound: a synthetic chord, or your own 16-bit WAV file.

Run: python examples/declipping.py [FILE.wav]
"""

import sys

import torch
from matplotlib.figure import Figure
from scipy.io import wavfile

import torchl1l2 as tl

RATE = 16_000


def chord(samples):
    """Three plucked strings, one after another. Their higher partials are sharp, and fade sooner."""
    seconds, partials, sound = torch.arange(samples) / RATE, torch.arange(1.0, 13).unsqueeze(-1), 0
    for pitch, start in ((220, 0), (277.2, 0.1), (329.6, 0.2)):
        since = (seconds - start).relu()
        phases = 2 * torch.pi * pitch * partials * (1 + 1e-4 * partials**2) * since
        sound = sound + (phases.sin() * (-partials * since).exp() / partials).sum(0)
    return sound / sound.abs().max()


def main(sound=None, picture="declipping.png"):
    """Return the signal-to-distortion ratio of the clipped samples before and after, in dB."""
    sound = chord(RATE // 2) if sound is None else sound
    limit = sound.abs().quantile(0.7)
    clipped, is_lost = sound.clamp(-limit, limit), sound.abs() >= limit

    A = tl.operators.Identity(len(sound))
    restored = tl.recover(A, clipped, shape=len(sound), clipped=(-limit, limit)).x

    estimates = {"clipped": clipped, "recover": restored}
    scores = {
        name: 20 * (sound[is_lost].norm() / (x - sound)[is_lost].norm()).log10().item()
        for name, x in estimates.items()
    }
    figure, shown = (
        Figure(figsize=(10, 3.2), layout="constrained"),
        slice(len(sound) // 2, len(sound) // 2 + 300),
    )
    axes = figure.subplots()
    axes.plot(sound[shown], color="0.75", linewidth=5, label="original")
    for name, x in estimates.items():
        axes.plot(x[shown], linewidth=1.2, label=f"{name}: {scores[name]:.1f} dB")
    axes.set(xlabel="sample")
    figure.legend(loc="outside upper center", ncols=3)
    figure.savefig(picture)
    return scores


if __name__ == "__main__":
    own = torch.tensor(wavfile.read(sys.argv[1])[1] / 2**15).float() if sys.argv[1:] else None
    for name, score in main(None if own is None else own.view(len(own), -1)[:, 0]).items():
        print(f"{name}: {score:.1f} dB")
