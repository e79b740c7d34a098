"""The deepinv model, against the real package."""

import importlib
import math
import pickle
import sys
import warnings
from pathlib import Path

import pytest
import pywt
import torch
from torch import nn

import torchl1l2 as tl

SIZE = 16


@pytest.fixture(scope="module")
def dinv():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # deepinv's own imports are not ours to police
        return pytest.importorskip("deepinv")


@pytest.fixture
def Reconstructor(dinv):
    from torchl1l2.deepinv import L1L2Reconstructor

    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield L1L2Reconstructor


def sparse_images(channels, basis=None):
    x = tl.problems.sparse_signals(SIZE**2, 4, batch=2 * channels).float()
    return (x if basis is None else basis(x)).view(2, channels, SIZE, SIZE)


def random_mask(*shape):
    return (torch.rand(*shape, SIZE, SIZE) < 0.4).float()


def error(estimate, x):
    assert (estimate.shape, estimate.dtype) == (x.shape, x.dtype)
    return (estimate - x).norm() / x.norm()


def test_a_clear_error_without_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "deepinv", None)
    monkeypatch.setitem(sys.modules, "deepinv.models", None)
    monkeypatch.delitem(sys.modules, "torchl1l2.deepinv", raising=False)
    with pytest.raises(ImportError, match=r"torchl1l2\[deepinv\]"):
        importlib.import_module("torchl1l2.deepinv")


@pytest.mark.filterwarnings("ignore:Complex modules")
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_compressed_sensing_ignores_the_noise_model(dinv, Reconstructor, dtype):
    physics = dinv.physics.CompressedSensing(m=60, img_size=(1, SIZE, SIZE), dtype=dtype)
    physics.set_noise_model(dinv.physics.GaussianNoise(10.0))
    x, model = sparse_images(1).to(dtype), Reconstructor()
    assert isinstance(model, dinv.models.Reconstructor)
    assert error(model(physics.A(x), physics), x) < 1e-4


@pytest.mark.parametrize("mask_batch", [(), (2, 1)], ids=["one mask", "a mask per image"])
@pytest.mark.parametrize("is_complex", [None, True, False])
def test_mri(dinv, Reconstructor, mask_batch, is_complex):
    physics, x = dinv.physics.MRI(mask=random_mask(*mask_batch)), sparse_images(2)
    y = physics.A(x)
    assert error(physics.A_adjoint(y), x) > 0.5
    assert error(Reconstructor(is_complex=is_complex)(y, physics), x) < 1e-4


def test_mri_is_solved_over_complex_numbers(dinv, Reconstructor):
    """Only the complex L1 norm is indifferent to the phase."""
    physics, x = dinv.physics.MRI(mask=random_mask()), sparse_images(2)

    def rotate(pairs):
        return torch.einsum("cd,bdhw->bchw", torch.tensor([[0.6, -0.8], [0.8, 0.6]]), pairs)

    def gap(model):
        return error(model(physics.A(rotate(x)), physics), rotate(model(physics.A(x), physics)))

    assert gap(Reconstructor(0.05, damping=0.0)) < 1e-3
    assert gap(Reconstructor(0.05, damping=0.0, is_complex=False)) > 1e-2


def test_a_real_image_from_multicoil_mri(dinv, Reconstructor):
    maps = torch.randn(1, 2, SIZE, SIZE, dtype=torch.complex64)
    physics = dinv.physics.MultiCoilMRI(mask=random_mask(), coil_maps=maps)
    basis = tl.operators.Wavelet((SIZE, SIZE), "haar")
    x = nn.functional.pad(sparse_images(1, basis), (0, 0, 0, 0, 0, 1))
    estimate = Reconstructor(basis=basis, real=True)(physics.A(x), physics)
    assert error(estimate, x) < 1e-4
    assert not estimate[:, 1].any()


def test_colour_inpainting_with_a_basis_for_each_channel(dinv, Reconstructor):
    basis = tl.operators.DCT((SIZE, SIZE)).H
    physics, x = dinv.physics.Inpainting((3, SIZE, SIZE), mask=random_mask(3)), sparse_images(3, basis)
    y = physics.A(x) + 100 * (1 - physics.mask)  # the gaps hold no information
    assert error(Reconstructor(basis=basis)(y, physics), x) < 1e-4


def test_gradients_match_those_of_the_explicit_matrix(dinv, Reconstructor):
    kernel, x = torch.rand(1, 1, 3, 3, dtype=torch.float64) + 2 * torch.eye(3), sparse_images(1).double()
    physics = dinv.physics.Blur(kernel.requires_grad_(), padding="circular")
    y = physics.A(x).detach().requires_grad_()
    model = Reconstructor(nn.Parameter(torch.tensor(0.1, dtype=torch.float64)))
    inputs = (y, *model.parameters(), kernel)
    gradients = torch.autograd.grad(error(model(y, physics), x), inputs)

    matrix = physics.A(torch.eye(SIZE**2, dtype=torch.float64).view(-1, 1, SIZE, SIZE)).flatten(1).T
    estimate = tl.solve(matrix, y.flatten(1), model.lam).x.view_as(x)
    torch.testing.assert_close(
        gradients, torch.autograd.grad(error(estimate, x), inputs), rtol=1e-3, atol=1e-5
    )
    assert all(gradient.any() for gradient in gradients)


def stacks(dinv):
    def sensing(m):
        return dinv.physics.CompressedSensing(m=m, img_size=(2, SIZE, SIZE))

    def mri(*batch):
        return dinv.physics.MRI(mask=random_mask(*batch))

    stack, shift = dinv.physics.stack, dinv.physics.LinearPhysics(torch.neg, torch.neg)
    return {
        "unlike shapes": lambda: stack(sensing(50), dinv.physics.Inpainting((2, SIZE, SIZE), mask=0.1)),
        "complex pairs": lambda: mri().stack(mri()),
        "per image": lambda: stack(mri(2, 1), sensing(20)),
        "nested": lambda: stack(stack(sensing(30), sensing(30)), sensing(30)),
        "composed": lambda: stack(sensing(40), sensing(40)) * shift,
    }


@pytest.mark.parametrize("kind", ["unlike shapes", "complex pairs", "per image", "nested", "composed"])
def test_stacked_physics(dinv, Reconstructor, kind):
    physics, x = stacks(dinv)[kind](), sparse_images(2)
    assert error(Reconstructor()(physics.A(x), physics), x) < 1e-4


def test_gradients_reach_each_part_of_a_stack(dinv, Reconstructor):
    physics, x = stacks(dinv)["unlike shapes"](), sparse_images(2)
    parts = [part.requires_grad_() for part in physics.A(x)]
    gradients = torch.autograd.grad(error(Reconstructor(0.01)(parts, physics), x), parts)
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert gradients[0].any()
    with pytest.raises(ValueError, match="each of the 2 stacked physics"):
        Reconstructor()(parts[0], physics)


def test_the_keywords_that_deepinv_passes_to_any_model(dinv, Reconstructor):
    physics, x = dinv.physics.MRI(mask=random_mask()), sparse_images(2)
    assert error(Reconstructor()(physics.A(x), physics, update_parameters=True), x) < 1e-4
    estimate, metrics = Reconstructor()(physics.A(x), physics, x_gt=x, compute_metrics=True)
    assert error(estimate, x) < 1e-4
    torch.testing.assert_close(
        torch.tensor(metrics["measurement error"]), torch.zeros(2, 1), atol=1e-3, rtol=0
    )


def test_bad_arguments(dinv, Reconstructor):
    y, physics = sparse_images(1), dinv.physics.Denoising()
    with pytest.raises(TypeError, match="physics must be linear"):
        Reconstructor()(y, dinv.physics.Physics(A=torch.square))
    with pytest.raises(ValueError, match="basis must have one row per entry"):
        Reconstructor(basis=tl.operators.DCT(5))(y, physics)
    with pytest.raises(ValueError, match="is_complex=True needs"):
        Reconstructor(is_complex=True)(y, physics)
    with pytest.raises(ValueError, match="does not match its forward"):
        Reconstructor(0.1)(y, dinv.physics.LinearPhysics(A=torch.tanh, A_adjoint=lambda y: y))


def test_an_approximate_adjoint_gives_way_to_the_exact_one(dinv, Reconstructor):
    x, gain = sparse_images(1), nn.Parameter(1 + torch.rand(SIZE, SIZE))
    found = []
    for adjoint in (lambda y: gain * y), (lambda y: 1.5 * y):
        estimate = Reconstructor(0.01)(
            gain.detach() * x, dinv.physics.LinearPhysics(lambda x: gain * x, adjoint)
        )
        found.append([estimate, *torch.autograd.grad(estimate.sum(), gain)])
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("stacked", [False, True])
def test_tomography_with_an_interpolated_adjoint(dinv, Reconstructor, stacked):
    found = []
    for is_exact in True, False:
        part = dinv.physics.Tomography(12, SIZE, normalize=False, adjoint_via_backprop=is_exact)
        physics = dinv.physics.stack(part, dinv.physics.Denoising()) if stacked else part
        found.append(Reconstructor()(physics.A(photograph(SIZE)), physics))
        assert part.adjoint_via_backprop is is_exact
    torch.testing.assert_close(*found)


def test_autocast_and_coarse_products_change_nothing(dinv, Reconstructor):
    x, physics = sparse_images(1), dinv.physics.CompressedSensing(60, (1, SIZE, SIZE))
    y = physics.A(x)
    with torch.autocast("cpu", torch.bfloat16):
        found, of_coarse = Reconstructor()(y, physics), Reconstructor()(physics.A(x), physics)
    assert error(found, x) < 1e-5
    assert error(of_coarse, x) < 0.01


def test_a_pickled_model_keeps_its_ball_or_its_lack_of_one(dinv, Reconstructor):
    physics, new = dinv.physics.Denoising(), Reconstructor(1.0)
    old, y = (
        torch.load(
            Path(__file__).parent / "compatibility/fixtures/version_2/reconstructor.pt", weights_only=False
        ),
        sparse_images(1),
    )
    for model, radius in (old, math.inf), (pickle.loads(pickle.dumps(new)), None):
        expected = tl.solve(torch.eye(SIZE**2), y.flatten(1), 1.0, radius=radius).x
        torch.testing.assert_close(model(y, physics).flatten(1), expected, atol=1e-3, rtol=0)


def photograph(size=48):
    return nn.functional.adaptive_avg_pool2d(torch.tensor(pywt.data.camera())[None, None] / 255, size)


def as_pairs(x):
    phase = torch.linspace(0, 1, x.shape[-1])
    return torch.cat([x * phase.cos(), x * phase.sin()], 1)


def gain(estimate, other, x):
    """In dB."""
    return 20 * torch.log10(error(other, x) / error(estimate, x))


def gaussian_blur(dinv, sigma):
    bell = torch.exp(-0.5 * (torch.arange(-3 * sigma, 3 * sigma + 1) / sigma) ** 2)
    return dinv.physics.Blur((bell[:, None] * bell / bell.sum() ** 2)[None, None], padding="circular")


def natural_cases(dinv):
    x, physics = photograph(), dinv.physics
    lines = ((torch.rand(48) < 0.3) | ((torch.arange(48) - 24).abs() < 4)).float()
    volume = torch.stack([photograph(24).roll(shift // 2, -1) for shift in range(8)], 2)

    def inpainting(images):
        return physics.Inpainting(images.shape[1:], mask=(torch.rand(images.shape[1:]) < 0.5).float()), images

    return {
        "inpainting": lambda: inpainting(x),
        "colour": lambda: inpainting(torch.cat([x, 0.7 * x + 0.1, 1 - x], 1)),
        "volume": lambda: inpainting(volume),
        "volume with channels": lambda: inpainting(torch.cat([volume, 1 - volume], 1)),
        "blur": lambda: (gaussian_blur(dinv, 1), x),
        "mri": lambda: (physics.MRI(mask=lines.expand(48, 48)), as_pairs(x)),
        "tomography": lambda: (physics.Tomography(angles=16, img_width=48, normalize=False), x),
    }


@pytest.mark.parametrize(
    ("kind", "least_gain"),
    [
        ("inpainting", 15),
        ("colour", 18),
        ("volume", 15),
        ("volume with channels", 15),
        ("blur", 4),
        ("mri", 3),
        ("tomography", 1),
    ],
)
def test_photographs_need_no_arguments(dinv, Reconstructor, kind, least_gain):
    physics, x = natural_cases(dinv)[kind]()
    y = physics.A(x)
    y = y + 0.005 * torch.randn_like(y)
    linear = physics.A_dagger(y) if kind == "tomography" else physics.A_adjoint(y)
    assert gain(Reconstructor()(y, physics), linear, x) > least_gain


def test_each_image_of_a_batch_gets_the_model_that_suits_it(dinv, Reconstructor):
    physics = dinv.physics.MRI(mask=(torch.rand(32, 32) < 0.4).index_fill(0, torch.arange(14, 19), True))
    points = tl.problems.sparse_signals(2 * 32 * 32, 20).float().view(1, 2, 32, 32)
    x, noise = torch.cat([as_pairs(photograph(32)), points]), torch.tensor([0.01, 0.0])
    y = physics.A(x)
    y[0] += 0.007 * torch.randn_like(y[0])
    chosen = Reconstructor(noise=noise)(y, physics)
    natural = Reconstructor(noise=0.01, sparse_pixels=False)(y[:1], physics)
    torch.testing.assert_close(chosen[:1], natural)
    torch.testing.assert_close(chosen[1:], points, atol=1e-3, rtol=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tl.ConvergenceWarning)
        assert gain(natural, Reconstructor(sparse_pixels=True)(y[:1], physics), x[:1]) > 6


@pytest.mark.parametrize(("sigma", "count", "noise"), [(2, 50, 0.0), (1, 10, 1e-3)])
def test_blurred_stars_still_get_the_sparse_answer(dinv, Reconstructor, sigma, count, noise):
    physics = gaussian_blur(dinv, sigma)
    x = torch.zeros(32 * 32).index_put([torch.randperm(32 * 32)[:count]], 0.5 + torch.rand(count))
    y = physics.A(x.view(1, 1, 32, 32)) + noise * torch.randn(1, 1, 32, 32)
    assert error(Reconstructor()(y, physics).flatten(), x) < 1e-3 + 10 * noise


def test_stars_on_a_background_are_a_natural_image(dinv, Reconstructor):
    physics = dinv.physics.CompressedSensing(m=100, img_size=(1, SIZE, SIZE))
    x = sparse_images(1) + 0.5
    assert error(Reconstructor()(physics.A(x) + 1e-3 * torch.randn(2, 100), physics), x) < 0.05


def test_a_warning_about_a_sparse_answer_names_its_image(dinv, Reconstructor):
    physics = dinv.physics.CompressedSensing(m=100, img_size=(1, SIZE, SIZE))
    y = physics.A(torch.cat([photograph(SIZE), sparse_images(1)[:1]]))
    with pytest.warns(tl.ConvergenceWarning, match="lower noise") as caught:
        Reconstructor(noise=0.02)(y + 1e-4 * torch.randn_like(y), physics)
    assert [list(warning.message.problems.values()) for warning in caught] == [[[1]]]


@pytest.mark.parametrize("channels", [1, 3])
def test_a_transform_the_size_of_a_channel(dinv, Reconstructor, channels):
    physics = dinv.physics.CompressedSensing(m=90 * channels, img_size=(channels, SIZE, SIZE))
    x = nn.functional.pad(torch.rand(1, channels, 1, 1).expand(-1, -1, 6, 9), (3, 4, 5, 5))
    model = Reconstructor(transform=tl.operators.Gradient((SIZE, SIZE)))
    assert error(model(physics.A(x), physics), x) < 1e-3


@pytest.mark.parametrize("mask_batch", [(), (2,)], ids=["one mask", "a mask per image"])
def test_bounds_may_be_laid_out_like_the_images(dinv, Reconstructor, mask_batch):
    x = torch.cat([photograph(SIZE), 1 - photograph(SIZE)])
    physics = dinv.physics.Inpainting((1, SIZE, SIZE), mask=random_mask(*mask_batch, 1))
    estimate = Reconstructor(bounds=(x - 0.02, 1))(physics.A(x), physics)
    assert (estimate - x).min() == pytest.approx(-0.02, abs=1e-6)


@pytest.mark.parametrize(
    "arguments",
    [
        {"lam": 0.1, "sparse_pixels": False},
        {"basis": tl.operators.DCT(4), "bounds": (0, 1)},
        {"basis": tl.operators.DCT(4), "sparse_pixels": True},
        {"transform": tl.operators.DCT(4), "sparse_pixels": True},
    ],
)
def test_arguments_that_contradict_each_other(Reconstructor, arguments):
    with pytest.raises(ValueError, match="cannot be combined"):
        Reconstructor(**arguments)


def test_a_photograph_does_not_pay_for_the_sparse_path(dinv, Reconstructor, monkeypatch):
    calls = []

    def recover(A, b, **options):
        calls.append((len(b), options.get("shape")))
        return tl.recover(A, b, **options)

    monkeypatch.setattr(sys.modules["torchl1l2.deepinv._choice"], "recover", recover)
    physics = dinv.physics.MRI(mask=(torch.rand(64, 64) < 0.4).index_fill(0, torch.arange(29, 36), True))
    points = tl.problems.sparse_signals(2 * 64 * 64, 80).float().view(1, 2, 64, 64)
    estimate = Reconstructor()(physics.A(torch.cat([as_pairs(photograph(64)), points])), physics)
    assert calls == [(1, None), (1, (64, 64))]
    assert error(estimate[1:], points) < 1e-4


def test_its_denoisers_work_as_they_are(dinv):
    x = torch.nn.functional.avg_pool2d(torch.tensor(pywt.data.camera())[None] / 255, 8).flatten()
    A = tl.operators.Mask((64, 64), torch.rand(64, 64, generator=torch.Generator().manual_seed(0)) < 0.5)
    found = tl.recover(A, A(x), shape=(64, 64), denoiser=dinv.models.MedianFilter()).x
    assert (found - x).norm() < 0.5 * (A.adjoint(A(x - x.mean())) + x.mean() - x).norm()
    denoiser = dinv.models.DRUNet(1, 1, nc=(4, 4, 4, 4), nb=1, pretrained=None)
    tl.LearnedPPGA(A, 2, shape=(64, 64), denoiser=denoiser)(A(x).expand(2, -1)).square().sum().backward()
    assert all(weights.grad.any() for weights in denoiser.parameters())
