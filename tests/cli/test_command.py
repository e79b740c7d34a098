import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import pywt
import scipy.io
import scipy.optimize
import scipy.sparse
import torch
from click.testing import CliRunner
from matplotlib.image import imread

import torchl1l2 as tl
from torchl1l2.cli import _demo, main
from torchl1l2.io.read import read_matrix

A, B, X = (tensor.numpy() for tensor in tl.problems.gaussian(24, 48, 3, batch=24, seed=0))


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.save("b.npy", B[0])


def run(arguments, code=0):
    result = CliRunner().invoke(main, arguments.split(), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


def recover(options="", code=0):
    return run(f"recover A.npy b.npy -o x.npy {options}", code)


def assert_recovered(expected, path="x.npy"):
    x = read_matrix(path)
    assert x.shape == expected.shape
    np.testing.assert_allclose(x, expected, atol=1e-8)


def test_help_and_version_do_not_import_the_numerical_libraries():
    for arguments, expected in [
        ("--help", "recover"),
        ("--version", tl.__version__),
        ("recover -h", "--noise"),
    ]:
        command = [sys.executable, "-X", "importtime", "-m", "torchl1l2", *arguments.split()]
        result = subprocess.run(command, capture_output=True, text=True, check=True)
        imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
        assert expected in result.stdout
        assert "click" in imported
        assert not imported & {"torch", "numpy"}


def test_recovers_summarises_and_plots():
    words = " ".join(recover("--plot x.png").split())
    assert_recovered(X[0])
    for part in ("non-zeros 3", "residual", "noise level 0", "exact 1 of 1", "unconverged 0 of 1"):
        assert part in words
    assert imread("x.png").std() > 0
    assert recover("--quiet") == ""


def test_the_summary_names_the_kinds_of_answer():
    assert "method least squares exact" in " ".join(recover().split())
    matrix, sparse, _ = tl.problems.gaussian(100, 200, 4)
    _, dense, _ = tl.problems.gaussian(100, 200, 60, noise=0.1)
    np.save("A.npy", matrix), np.save("b.npy", torch.stack([sparse, sparse, dense]))
    assert "least squares (2), posterior mean (1)" in recover()


def test_an_answer_of_zeros_gets_a_note(caplog):
    matrix, b, _ = tl.problems.gaussian(100, 200, 8, noise=0.01)
    np.save("A.npy", matrix)
    for measured, is_noted in ((b, False), (0 * b, False), (b.flip(0), True)):
        np.save("b.npy", measured)
        recover()
        assert ("rows in this order" in caplog.text) == is_noted
    assert not np.load("x.npy").any()


@pytest.mark.parametrize(
    ("b", "options", "x"),
    [
        (B[:1], "", X[0]),
        (B[:1].T, "", X[0]),
        (B[:3], "", X[:3]),
        (B[:3].T, "", X[:3].T),
        (B, "--batch rows", X),
        (B.T, "--batch columns", X.T),
        (B[:6].reshape(2, 3, -1), "", X[:6].reshape(2, 3, -1)),
    ],
)
def test_the_output_is_laid_out_like_the_measurements(b, options, x):
    np.save("b.npy", b)
    recover(options)
    assert_recovered(x)


def test_one_matlab_file_with_a_sparse_matrix():
    scipy.io.savemat("data.mat", {"Phi": scipy.sparse.csc_matrix(A), "y": B[:2].T})
    assert "--a-name: Phi (24 x 48), y (24 x 2)" in run("recover data.mat data.mat -o x.mat", 2)
    run("recover data.mat data.mat --a-name Phi --b-name y -o x.mat")
    assert_recovered(X[:2].T, "x.mat")


def test_spreadsheet_text_with_a_hint():
    np.savetxt("A.txt", np.column_stack([np.arange(24), A]))
    rows = [f"{at};{value}".replace(".", ",") for at, value in enumerate(B[0], 1)]
    Path("b.CSV").write_text("\n".join(["Messung 3", "Nr;Wert", *rows]), encoding="utf-16")
    assert "--a-text index or --a-text no-index" in run("recover A.txt b.CSV -o x.csv", 2)
    run("recover A.txt b.CSV -o x.csv --a-text index")
    assert_recovered(X[:1].T, "x.csv")


@pytest.mark.parametrize(
    ("options", "keywords"),
    [("--noise 0.03", {"noise": 0.03}), ("--nonnegative --effort 1", {"nonnegative": True, "effort": 1})],
)
def test_options_reach_the_library(options, keywords):
    b = A @ abs(X[0]) + 0.02 * np.random.default_rng(0).normal(size=24)
    np.save("b.npy", b)
    recover(options)
    assert_recovered(tl.recover(A, b, **keywords).x.numpy())


def test_too_high_a_noise_level_is_a_warning_and_no_failure():
    np.save("b.npy", A @ X[0] + 0.002 * np.random.default_rng(0).normal(size=24))
    assert "lower --noise" in recover("--noise 0.05")


def test_a_real_signal_from_complex_measurements():
    matrix = A[:12] + 1j * A[12:]
    np.save("A.npy", matrix)
    np.save("b.npy", matrix @ X[0])
    recover("--real --plot x.svg")
    assert np.isrealobj(np.load("x.npy"))
    assert_recovered(X[0])


def test_a_model_by_name_or_from_a_file():
    for option, model in [
        ("gaussian", tl.LearnedPPGA.pretrained(A)),
        ("model.pt", tl.LearnedPPGA(A, layers=2)),
    ]:
        model.save("model.pt")
        recover(f"--model {option}")
        assert_recovered(model(torch.tensor(B[0])).detach().numpy())


def test_a_model_takes_a_sign_and_a_shared_support():
    np.save("b.npy", B)
    recover("--model gaussian --nonnegative --joint --batch rows")
    network = tl.LearnedPPGA.pretrained(A, nonnegative=True, joint=True)
    assert_recovered(network(torch.tensor(B)).detach().numpy())


def test_the_model_of_a_run_folder(caplog):
    released = Path(__file__).parents[1] / "compatibility/fixtures/run"
    expected = tl.LearnedPPGA.load(released / "model.pt", A=A)(torch.tensor(B[0])).detach().numpy()
    shutil.copytree(released, "dct")
    recover("--model ./dct")
    assert_recovered(expected)
    recover("--model dct")
    assert_recovered(tl.LearnedPPGA.pretrained(A, "dct")(torch.tensor(B[0])).detach().numpy())
    assert "pass --model ./dct" in caplog.text
    assert "one of the runs in it, such as dct" in recover("--model .", code=2)
    Path("dct/model.pt").unlink()
    assert "torchl1l2 train resume=dct" in recover("--model ./dct", code=2)


def test_problems_that_do_not_converge_are_named_and_still_written():
    np.save("A.npy", abs(A))
    np.save("b.npy", [abs(A) @ abs(X[0]), -np.ones(24)])
    assert "problem 2 of 2 cannot be fitted" in recover("--nonnegative --noise 0.001", 3)
    assert np.load("x.npy").shape == (2, 48)


@pytest.mark.parametrize(
    ("b", "options", "message"),
    [
        (B, "", "--batch rows or --batch columns"),
        (B[:3], "--batch columns", "needs 24 measurements"),
        (X[0], "", "A.npy may be transposed"),
        (np.float64(1), "", "is scalar"),
        (B[0] * np.nan, "", "b.npy: holds NaN"),
        (B[0], "--noise -1", "--noise"),
        (B[0], "--noise nan", "noise must be"),
        (B[0], "--device nowhere", "--device nowhere cannot be used"),
        (B[0], "--device meta", "--device meta cannot be used"),
        (B[0], "--model absent.pt", "--model absent.pt is not a file"),
        (B[0], "--model A.npy", "A.npy"),
        (B[0], "--model dct --noise 0", "cannot be combined with --noise"),
        (B[0], "--a-name A", "no name"),
        (B[0], "--b-text index --b-text no-index", "not both"),
        (B[0], "--plot x.doc", "--plot must end in"),
        (B[0], "-o x.xlsx", "--output must end in"),
        (B[0], "-o absent/x.npy", "does not exist"),
        (B[0], "-o b.npy", "would overwrite the input"),
        (B[:4].reshape(2, 2, -1), "-o x.csv", "cannot hold a batch of 2 x 2"),
    ],
)
def test_a_mistake_gets_a_message_and_leaves_the_output_alone(b, options, message):
    np.save("b.npy", b)
    Path("x.npy").write_text("earlier")
    assert message in recover(options, 2)
    assert Path("x.npy").read_text() == "earlier"


def test_a_batch_whose_answer_is_past_the_limit_is_refused():
    scipy.sparse.save_npz("A.npz", scipy.sparse.eye(24, 2**24, format="coo"))
    assert "the batch is too large" in run("recover A.npz A.npz -o x.npy", 2)


@pytest.mark.parametrize(("failure", "code"), [(KeyboardInterrupt(), 130), (OSError("disk full"), 1)])
def test_a_failure_while_writing_leaves_both_outputs_alone(monkeypatch, failure, code):
    def fail_halfway(figure, path, **options):
        path.write_text("half")
        raise failure

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail_halfway)
    for name in ("x.npy", "x.png"):
        Path(name).write_text("earlier")
    recover("--plot x.png", code)
    assert Path("x.npy").read_text() == Path("x.png").read_text() == "earlier"
    assert {path.name for path in Path().iterdir()} == {"A.npy", "b.npy", "x.npy", "x.png"}


def raising(error):
    def fail():
        raise error

    return fail


@pytest.mark.parametrize(
    "allocate",
    [
        lambda: torch.empty(2**57),  # beyond any address space, so refused at once
        lambda: np.empty(2**57),
        raising(MemoryError()),
        raising(torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.\nSee the manual")),
        raising(RuntimeError("MPS backend out of memory")),
        raising(RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED")),
    ],
)
def test_running_out_of_memory_gets_one_line_with_a_remedy(monkeypatch, allocate):
    monkeypatch.setattr("torchl1l2.cli._solve._search", lambda *_: allocate())
    (line,) = recover(code=1).splitlines()
    assert line.startswith("Error: out of memory")
    assert "split B_FILE" in line


def test_other_runtime_errors_are_not_taken_for_a_lack_of_memory(monkeypatch):
    monkeypatch.setattr("torchl1l2.cli._solve._search", lambda *_: raising(RuntimeError("a bug"))())
    with pytest.raises(RuntimeError, match="a bug"):
        recover()


def test_train_passes_its_arguments_untouched(monkeypatch):
    calls = []
    monkeypatch.setitem(sys.modules, "torchl1l2.train", SimpleNamespace(main=calls.append))
    run("train -- --help -m model.layers=4,8 --version")
    assert calls == [["--", "--help", "-m", "model.layers=4,8", "--version"]]


def test_the_demo_beats_basis_pursuit_and_saves_its_plot():
    ours, theirs = (float(line.split()[-2]) for line in run("demo").splitlines() if "SNR" in line)
    assert ours > theirs + 3
    assert imread("demo.png").std() > 0


def test_the_demo_measures_the_ecg_and_its_baseline_is_basis_pursuit():
    problem = _demo.ecg_problem(48)
    x = np.concatenate(pywt.wavedec(pywt.data.ecg().astype(float), "db4", "periodization", 5))
    np.testing.assert_allclose(problem.A.numpy() @ x, problem.b, atol=1e-6)
    assert problem.snr(0.9 * torch.tensor(x)) == pytest.approx(20)
    program = scipy.optimize.linprog(
        np.ones(2048), A_eq=np.hstack([problem.A, -problem.A]), b_eq=problem.b.numpy()
    )
    expected = program.x[:1024] - program.x[1024:]
    error = _demo.basis_pursuit(problem.A, problem.b).numpy() - expected
    assert np.linalg.norm(error) < 1e-2 * np.linalg.norm(expected)


def test_one_vector_is_not_taken_for_both_files():
    scipy.io.savemat("all.mat", {"setup": {"A": A}, "y": B[0][:, None]})
    assert "both A and b" in run("recover all.mat all.mat -o x.npy", 2)
    run("recover all.mat all.mat -o x.npy --a-name setup.A")
    assert_recovered(X[0])
