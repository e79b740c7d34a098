"""The deepinv model, against the real package."""

import importlib
import sys
import warnings

import pytest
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
        Reconstructor(0.1)(y, dinv.physics.LinearPhysics(A=lambda x: x, A_adjoint=lambda y: 2 * y))
