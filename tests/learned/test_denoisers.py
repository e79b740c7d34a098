"""Denoisers in `recover` and `LearnedPPGA`, the shipped network, and an A for one call."""

import pytest
import torch
from reference import normal
from torch import nn
from torch.testing import assert_close

import torchl1l2 as tl
from benchmarks._measures import psnr
from benchmarks._pictures import photograph
from torchl1l2.nn._storage import shipped_file
from torchl1l2.operators import FFT, Convolution, Identity, Mask

SHAPE = (40, 40)
X = photograph("ascent", 40)
MASKS = torch.rand(2, *SHAPE, generator=torch.Generator().manual_seed(0)) < 0.6
A = Mask(SHAPE, MASKS[0])


class Smoothing(nn.Module):
    def __init__(self, taps=3):
        super().__init__()
        self.kernel = nn.Parameter(torch.ones(1, 1, taps, taps) / taps**2)

    def forward(self, x, sigma):
        padded = nn.functional.pad(x, (self.kernel.shape[-1] // 2,) * 4, "replicate")
        return nn.functional.conv2d(padded, self.kernel.to(x.dtype))


def test_the_shipped_network_is_small_and_is_the_one_that_recover_uses():
    assert shipped_file("images").stat().st_size < 2e6
    b = A(X) + 0.03 * normal(A.shape[0]).float()
    found = tl.recover(A, b, shape=SHAPE, effort=0, noise_model="white").x
    assert_close(tl.LearnedPPGA.pretrained(A, "images", shape=SHAPE)(b), found, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("shape", "seen"), [(SHAPE, (2, 1, 40, 40)), ((20, 20, 4), (2, 4, 20, 20)), (1600, (2, 1, 1600))]
)
def test_a_denoiser_gets_signals_in_the_callers_units(shape, seen):
    x, calls = 300 * X + 1000, []

    def oracle(y, sigma):
        calls.append((y.shape, sigma.shape, float(y.mean())))
        return (x.view(20, 20, 4).movedim(-1, 0) if y.shape[1] == 4 else x).reshape(y.shape[1:]).expand_as(y)

    found = tl.recover(A, A(x).expand(2, -1), shape=shape, denoiser=oracle)
    assert_close(found.x, x.expand(2, -1))
    assert {call[:2] for call in calls} == {(seen, (2,))}
    assert all(abs(call[2] / x.mean() - 1) < 0.05 for call in calls)


def test_a_complex_picture_reaches_a_denoiser_as_two_real_ones():
    x, sampled = X * torch.exp(1j * X.flip(0)), FFT(SHAPE, MASKS[0])
    parts = torch.view_as_real(x).T.reshape(2, 1, *SHAPE)
    assert_close(
        tl.recover(sampled, sampled(x), shape=SHAPE, denoiser=lambda y, sigma: parts).x, x, atol=1e-3, rtol=0
    )


def test_a_denoiser_is_trained_saved_and_loaded(tmp_path):
    network = tl.LearnedPPGA(A, 3, shape=SHAPE, denoiser=Smoothing())
    optimiser, before = torch.optim.Adam(network.denoiser.parameters(), 0.001), psnr(network(A(X)), X)
    for _ in range(15):
        optimiser.zero_grad()
        (network(A(X)) - X).square().mean().backward()
        optimiser.step()
    assert psnr(network(A(X)), X) > before + 0.1
    network.save(tmp_path / "model.pt")
    assert_close(tl.LearnedPPGA.load(tmp_path / "model.pt", A=A, denoiser=Smoothing())(A(X)), network(A(X)))
    with pytest.raises(ValueError, match="give a Smoothing"):
        tl.LearnedPPGA.load(tmp_path / "model.pt")
    with pytest.raises(ValueError, match="weights differ"):
        tl.LearnedPPGA.load(tmp_path / "model.pt", denoiser=Smoothing(5))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_a_trace_is_refused_as_it_would_fix_the_first_pictures_steps():
    with pytest.raises(RuntimeError, match="cannot be traced"):
        torch.jit.trace(tl.LearnedPPGA.pretrained(A, "images", shape=SHAPE), A(X))


def test_a_pretrained_network_loads_again_with_its_own_denoiser(tmp_path):
    network = tl.LearnedPPGA.pretrained(A, "images", shape=SHAPE)
    network.denoiser.bias.data += 0.1
    network.save(tmp_path / "model.pt")
    assert_close(tl.LearnedPPGA.load(tmp_path / "model.pt", A=A)(A(X)), network(A(X)))
    assert_close(network.trajectory(A(X))[-1], network(A(X)))


def test_the_network_takes_a_mask_for_each_problem():
    network, both = tl.LearnedPPGA.pretrained(A, "images", shape=SHAPE), Mask(SHAPE, MASKS)
    steps = []
    network.step.register_forward_hook(lambda *_: steps.append(1))
    found = network(both(X), A=both)
    assert steps
    assert_close(found[0], network(A(X)), atol=0.02, rtol=0)
    assert network(torch.empty(0, A.shape[0])).shape == (0, 1600)


def test_a_black_picture_gives_zeros_and_spoils_no_gradient():
    network = tl.LearnedPPGA.pretrained(A, "images", shape=SHAPE)
    found = network(torch.stack([A(X), 0 * A(X)]))
    found.sum().backward()
    assert not found[1].any()
    assert all(weights.grad.isfinite().all() for weights in network.parameters())


def test_the_zeros_that_pad_a_sparser_mask_are_no_measurements():
    masks, y = torch.stack([MASKS[0] | MASKS[1], MASKS[0] & MASKS[1]]), X + 0.1 * normal(1600).float()
    both, alone = Mask(SHAPE, masks), Mask(SHAPE, masks[1])
    expected = tl.recover(alone, alone(y), shape=SHAPE)
    assert tl.recover(both, both(y), shape=SHAPE).noise[1] == pytest.approx(float(expected.noise), rel=0.1)
    found = tl.LearnedPPGA.pretrained(both, "images", shape=SHAPE)(both(y))[1]
    assert psnr(found, X) > psnr(expected.x, X) - 0.2


def test_a_recoverer_follows_its_denoiser_and_gives_it_its_own_precision():
    def smoothing(taps):
        module = Smoothing(taps).requires_grad_(False)
        module.register_forward_pre_hook(lambda _, given: dtypes.add(given[0].dtype))
        return module

    b, dtypes = A(X).double(), set()
    recoverer = tl.Recoverer(A, shape=SHAPE, denoiser=smoothing(3))
    recoverer.denoiser = smoothing(5)
    assert_close(recoverer(b).x, tl.recover(A, b, shape=SHAPE, denoiser=smoothing(5)).x)
    assert dtypes == {torch.float32}


def test_pretrained_leaves_the_weights_of_a_given_denoiser_alone():
    own = tl.LearnedPPGA.pretrained(A, "images", shape=SHAPE).denoiser
    own.bias.data.fill_(1)
    assert (tl.LearnedPPGA.pretrained(A, "images", shape=SHAPE, denoiser=own).denoiser.bias == 1).all()


MODULES = {
    "layer": lambda A: tl.L1L2Layer(A, 0.02),
    "network": lambda A: tl.LearnedPPGA(A, 4),
    "plain network": lambda A: tl.LearnedPPGA(A, 4, plain=True, step_size=0.1),
    "recoverer": tl.Recoverer,
}


@pytest.mark.parametrize("kind", MODULES)
def test_an_operator_for_one_call(kind):
    (own, first, _), (other, b, _) = (tl.problems.gaussian(m, 40, 3, noise=0.01, seed=m) for m in (20, 24))
    module, results = MODULES[kind](own), []
    before = module(first)
    for call in (lambda A: module(b, A=A), lambda A: MODULES[kind](A)(b)):
        matrix = other.clone().requires_grad_()
        x = getattr(found := call(matrix), "x", found)
        results.append((x, *torch.autograd.grad(x.square().sum(), matrix)))
    assert_close(*results)
    assert_close(*(getattr(each, "x", each) for each in (module(first), before)))
    with pytest.raises(ValueError, match="the 40 entries"):
        module(b, A=other[:, :30])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: tl.recover(A, A(X), denoiser=Smoothing()), ValueError, "needs shape"),
        (lambda: tl.recover(A, A(X), shape=SHAPE, denoiser="bm3d"), TypeError, "must be a function"),
        (lambda: tl.recover(A, A(X), shape=SHAPE, denoiser=lambda x, _: x[0]), ValueError, "input's shape"),
        (
            lambda: tl.recover(A, A(X), shape=SHAPE, denoiser=abs, transform=Identity(SHAPE)),
            ValueError,
            "leave one",
        ),
        (
            lambda: tl.recover(A, A(X), shape=SHAPE, denoiser=lambda x, _: x / 0),
            ValueError,
            "denoiser's result",
        ),
        (
            lambda: tl.LearnedPPGA(A, 1).fit_prior(X.expand(2, -1))(A(X), A=Mask(SHAPE, MASKS)),
            ValueError,
            "needs one A",
        ),
        (lambda: tl.LearnedPPGA.pretrained(A, "images"), ValueError, "needs shape"),
        (lambda: tl.LearnedPPGA.pretrained(A, denoiser=abs), ValueError, "trained with one"),
        (
            lambda: tl.LearnedPPGA.pretrained(Convolution(1600, [1.0]), "images", shape=1600),
            ValueError,
            "long axes",
        ),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
