"""`Sparse` against the dense matrix, by SciPy and by the tensor operations that serve other devices."""

import pytest
import torch
from emulated import DEVICE, emulated_device
from reference import normal
from torch.func import functional_call, hessian, jacfwd, jacrev

from torchl1l2.operators import Sparse, _sparse_kernels

# Row 1 and column 3 are empty, and so are the last of each.
INDICES = torch.tensor([[0, 0, 2, 2, 2, 3], [1, 4, 0, 1, 2, 1]])
SHAPE = (5, 6)


@pytest.fixture(params=["scipy", "torch"])
def _kernels(request, monkeypatch):
    monkeypatch.setattr(_sparse_kernels, "_CHUNK_TERMS", 8)
    if request.param == "torch":
        monkeypatch.setattr(_sparse_kernels, "_suits_numpy", lambda tensor: False)


def numbers(*shape, is_complex=False):
    real, imaginary = normal(2, *shape).double()
    return torch.complex(real, imaginary) if is_complex else real


def sparse(values, indices=INDICES):
    return Sparse(torch.sparse_coo_tensor(indices, values, SHAPE, check_invariants=True))


def dense(values, indices=INDICES):
    return values.new_zeros(SHAPE).index_put(tuple(indices), values)


def there_and_back(A):
    """`A^H A x` as a function of the stored values and x."""
    normal_operator = A.H @ A
    return lambda values, x: functional_call(normal_operator, {"right.values": values}, x)


@pytest.mark.usefixtures("_kernels")
@pytest.mark.parametrize(
    ("complex_A", "complex_x"), [(False, False), (False, True), (True, False), (True, True)]
)
def test_products_and_their_derivatives(complex_A, complex_x):
    values, x = numbers(6, is_complex=complex_A), numbers(3, 6, is_complex=complex_x)
    function, matrix = there_and_back(sparse(values)), dense(values) + 0j
    torch.testing.assert_close(function(values, x) + 0j, (x + 0j) @ matrix.T @ matrix.conj())
    inputs = values.requires_grad_(), x.requires_grad_()
    with torch.random.fork_rng():
        assert torch.autograd.gradcheck(function, inputs, fast_mode=True, check_forward_ad=True)
        assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True, check_fwd_over_rev=True)


@pytest.mark.usefixtures("_kernels")
@pytest.mark.parametrize("transform", [jacrev, jacfwd, hessian])
def test_function_transforms(transform):
    values, x = numbers(6), numbers(2, 6)
    found = transform(there_and_back(sparse(values)), (0, 1))(values, x)
    expected = transform(lambda values, x: x @ dense(values).T @ dense(values), (0, 1))(values, x)
    torch.testing.assert_close(found, expected)


def test_batched_gradients_reach_the_values():
    values, x = numbers(6), numbers(6)
    found = torch.autograd.functional.jacobian(there_and_back(sparse(values)), (values, x), vectorize=True)
    torch.testing.assert_close(found[1], dense(values).T @ dense(values))
    torch.testing.assert_close(found[0], jacrev(lambda values: x @ dense(values).T @ dense(values))(values))


def test_a_compiled_product_has_gradients():
    A, x = sparse(numbers(6)), numbers(3, 6).requires_grad_()
    sources = A.values.requires_grad_(), x
    torch.compiler.reset()
    compiled = torch.compile(lambda x: A.adjoint(A(x)), fullgraph=True, backend="eager")
    expected = torch.autograd.grad((x @ dense(A.values).T @ dense(A.values)).square().sum(), sources)
    torch.testing.assert_close(torch.autograd.grad(compiled(x).square().sum(), sources), expected)


@pytest.mark.usefixtures("_kernels")
def test_the_adjoint_follows_a_new_pattern():
    values, y = numbers(6), numbers(5)
    moved = torch.tensor([[0, 1, 1, 3, 4, 4], [5, 0, 3, 3, 1, 2]])
    A = sparse(values)
    A.adjoint(y)
    A.load_state_dict(sparse(values, moved).state_dict())
    torch.testing.assert_close(A.adjoint(y), y @ dense(values, moved))


def test_the_entries_are_sorted_by_column_once():
    indices = INDICES.clone()
    assert _sparse_kernels._by_column(indices, 6) is _sparse_kernels._by_column(indices, 6)


def test_one_built_in_inference_mode_passes_gradients_later():
    values, x = numbers(6), numbers(6).requires_grad_()
    with torch.inference_mode():
        A = sparse(values)
    A(x).sum().backward()
    torch.testing.assert_close(x.grad, dense(values).sum(0))


def test_a_device_adds_in_order_and_holds_little(monkeypatch):
    monkeypatch.setattr(_sparse_kernels, "_CHUNK_TERMS", 4096)
    A, x = Sparse(normal(40, 60).float().relu().to_sparse()), normal(50, 60).float()
    with emulated_device() as device:
        A, x = A.to(DEVICE), x.to(DEVICE).requires_grad_()
        A.values.requires_grad_()
        A.adjoint(A(x)).square().sum().backward()
    assert device.largest <= 4096 < len(x) * len(A.values) / 10
    assert not device.operations & {"scatter_add", "index_add", "index_put", "_embedding_bag_backward"}


def test_a_device_that_lacks_the_kernel_borrows_the_cpu(monkeypatch):
    def on_the_cpu_only(sources, *args, **kwargs):
        if not sources.is_cpu:
            raise NotImplementedError
        return torch.nn.functional.embedding_bag(sources, *args, **kwargs)

    monkeypatch.setattr(_sparse_kernels, "embedding_bag", on_the_cpu_only)
    values, x = numbers(6), numbers(6)
    A = sparse(values)
    with emulated_device():
        found = A.to(DEVICE)(x.to(DEVICE))
        assert found.device.type == DEVICE.type
        torch.testing.assert_close(found.cpu(), dense(values) @ x)
