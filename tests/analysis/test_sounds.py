"""Recordings whose tones need long windows, judged by the known signal."""

import pytest
import torch
from torch.testing import assert_close

import torchl1l2 as tl
from torchl1l2.operators import Identity, Mask

TIMES = torch.arange(4096.0)
PARTIALS = torch.arange(1.0, 9).unsqueeze(-1)
CHORD = sum(((pitch * PARTIALS * TIMES + PARTIALS**2).sin() / PARTIALS).sum(0) for pitch in (0.103, 0.131))
CHORD = CHORD * (-TIMES / 6000).exp()
HEARD = (TIMES - 1500) % 2000 >= 160


def decibels(found, x):
    return float(20 * (x.norm() / (found - x).norm()).log10())


@pytest.mark.parametrize("x", [CHORD, torch.complex(CHORD, CHORD.flip(0))], ids=["real", "complex"])
def test_long_gaps_are_filled(x):
    assert decibels(tl.recover(Mask(4096, HEARD), x[HEARD], shape=4096).x[~HEARD], x[~HEARD]) > 20


def test_clipped_peaks_are_restored():
    limit = CHORD.abs().quantile(0.7)
    found = tl.recover(Identity(4096), CHORD.clamp(-limit, limit), shape=4096, clipped=(-limit, limit))
    is_lost = CHORD.abs() >= limit
    assert decibels(found.x[is_lost], CHORD[is_lost]) > 25


def test_both_channels_of_a_stereo_sound_are_filled():
    x = torch.stack([CHORD, CHORD.roll(7) / 2], -1)
    found = tl.recover(Mask(x.shape, HEARD[:, None].expand_as(x)), x[HEARD].flatten(), shape=x.shape)
    assert decibels(found.x.view_as(x)[~HEARD], x[~HEARD]) > 20


def test_each_problem_gets_its_own_window():
    b = torch.stack([CHORD, (TIMES / 700).floor()])[:, HEARD]
    together = tl.recover(Mask(4096, HEARD), b, shape=4096, effort=0).x
    for found, one in zip(together, b, strict=True):
        assert_close(found, tl.recover(Mask(4096, HEARD), one, shape=4096, effort=0).x, atol=0.02, rtol=0)
