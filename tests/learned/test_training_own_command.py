"""`torchl1l2 train` on the user's own signals, and with built-in operators."""

import json
import signal
from pathlib import Path

import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.signal
import torch
from PIL import Image
from sklearn.datasets import load_digits
from torchl1l2.train import _module, _run, _sources, load_data, main

import torchl1l2 as tl

pytestmark = pytest.mark.slow

QUICK = ["experiment=quick", "model.layers=2", "trainer.accelerator=cpu", "trainer.progress=false"]
DIGITS = load_digits().images[:400]
A = tl.problems.gaussian_matrix(24, 64).numpy()
MASK = np.random.default_rng(0).random((8, 8)) < 0.4
KERNEL = np.array([[1.0, 2], [3, 5]])


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, array in {"X": DIGITS, "A": A, "B": DIGITS.reshape(-1, 64) @ A.T, "mask": MASK}.items():
        np.save(name, array)
    Image.fromarray(MASK).save("mask.png")
    Path("photos").mkdir()
    for number in range(4):
        Image.fromarray(np.uint8(15 * np.hstack(DIGITS[3 * number :][:3]))).save(f"photos/{number}.png")


@pytest.fixture
def data_of(monkeypatch):
    """The data of a run, from its folder, without the training."""

    def load(settings):
        monkeypatch.setattr(_run, "run", lambda config, stop: _run._start_folder(Path("run"), config, config))
        main([*QUICK, *settings.split()])
        monkeypatch.chdir("photos")  # its paths must hold from anywhere
        return load_data("../run")

    return load


def schedule(folder):
    return tl.LearnedPPGA.load(Path(folder, "model.pt")).schedule.state_dict()


def test_training_on_pairs_lowers_the_held_out_error_and_reports_it(capsys):
    own = "data=file data.path=A.npy data.signals=X.npy data.measurements=B.npy trainer.learning_rate=0.05"
    main([*QUICK, *own.split(), "output=run"])
    x = torch.tensor(DIGITS[load_data("run").indices("test")]).flatten(1)
    trained, untrained = (
        20 * ((network(x @ torch.tensor(A).T) - x).norm() / x.norm()).log10().item()
        for network in (tl.LearnedPPGA.load("run/model.pt"), tl.LearnedPPGA(A, 2))
    )
    assert trained < untrained - 0.3
    results = json.loads(Path("run/results.json").read_text())
    assert results["test_signals"] == 40
    assert results["nmse_db_per_layer"]["Learned PPGA"][-1] == pytest.approx(trained, abs=0.01)
    printed = capsys.readouterr().out
    assert "differ from A x by 0.0%" in printed
    assert f"Test NMSE {trained:.1f} dB" in printed
    assert "random matrix" not in printed


def test_a_run_on_signals_alone_says_that_its_matrix_is_random(capsys):
    main([*QUICK, "data.signals=X.npy", "trainer.steps=1"])
    assert "A is a random matrix" in capsys.readouterr().out


def test_a_run_on_pictures_resumes_to_the_same_model_but_not_on_others(monkeypatch, capsys):
    def stop(self, batch, index):
        if self.global_step == 1:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(_run, "write_report", lambda *_: 0.0)  # slower than the training
    own = "data.signals=photos data.shape=[8,8] data.operator={_target_:FFT,mask:0.4} data.basis=Wavelet"
    settings = [*QUICK, *own.split(), "trainer.steps=5", "trainer.validate_every=3"]
    main([*settings, "output=whole"])
    monkeypatch.setattr(_module.UnrolledTraining, "on_train_batch_start", stop)
    with pytest.raises(SystemExit, match="143"):
        main([*settings, "output=stopped"])
    main(["resume=stopped"])
    torch.testing.assert_close(schedule("stopped"), schedule("whole"), atol=0, rtol=0)
    Path("photos/0.png").rename("photos/9.png")
    with pytest.raises(SystemExit, match="2"):
        main(["resume=stopped", "trainer.steps=6"])
    assert "data.signals, or their split, have changed" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("operator", "measure"),
    [
        ("{_target_:FFT,mask:mask.npy}", lambda x: np.fft.fft2(x, norm="ortho")[MASK]),
        ("{_target_:torchl1l2.operators.DCT,mask:mask.png}", lambda x: scipy.fft.dctn(x, norm="ortho")[MASK]),
        ("{_target_:Convolution,kernel:[[1,2],[3,5]],mode:full}", lambda x: scipy.signal.convolve(x, KERNEL)),
        ("[{_target_:Mask,mask:[5,2]},{_target_:Dense,matrix:A.npy}]", lambda x: (A @ x.ravel())[[5, 2]]),
        ("{_target_:VStack,parts:[Identity,{_target_:Diagonal,values:mask.npy}]}", lambda x: [x, MASK * x]),
        (
            "{_target_:Wavelet,wavelet:haar,levels:1,adjoint:true}",
            lambda x: pywt.coeffs_to_array(pywt.wavedec2(x, "haar", level=1))[0],
        ),
    ],
)
def test_operators_measure_as_their_definitions_say(operator, measure, data_of):
    data = data_of(f"data.signals=X.npy data.snr_db=null data.operator={operator}")
    b = next(iter(data.test_dataloader())).b[0]
    np.testing.assert_allclose(b, np.ravel(measure(DIGITS[data.indices("test")[0]])), atol=1e-4)


def test_the_cosine_basis_gives_cosine_coefficients(data_of):
    data = data_of("data.signals=X.npy data.basis=DCT")
    x = next(iter(data.test_dataloader())).x[0].view(data.shape)
    np.testing.assert_allclose(x, scipy.fft.dctn(DIGITS[data.indices("test")[0]], norm="ortho"), atol=1e-4)


def test_a_random_mask_for_synthetic_signals_has_its_share_and_favours_low_frequencies(data_of):
    kept = data_of("data.shape=[400] data.operator={_target_:FFT,mask:0.25,decay:2}").A.indices
    assert (len(kept), kept[0]) == (100, 0)
    assert (torch.minimum(kept, 400 - kept) < 100).sum() > 75


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("data.signals=absent.npy", "data.signals: "),
        ("data.signals=X.npy data.signals_variable=x", "the name 'x' does not apply"),
        ("data.signals=", "data.signals is empty"),
        ("data.operator={_target_:Convolution,kernel:[0]}", "data.operator must not be all zero"),
        ("data.signals=X.npy data.n=63", "data.n is 63, but the signals have 64"),
        ("data.signals=X.npy data.density=0.1", "data.density cannot be set with data.signals"),
        ("data.signals=X.npy data.split=[1,0,0]", "each share in data.split must be above 0"),
        ("data.signals=X.npy data.fit=resize", "data.fit applies only to a folder"),
        ("data.signals=B.npy data=file data.path=A.npy", "data.signals have 24 entries each, but A takes 64"),
        ("data.signals=X.npy data.measurements=B.npy", "needs the A that made them"),
        ("data.signals=X.npy data.measurements=B.npy data.operator=FFT", "data.measurements must have"),
        ("data.signals=X.npy data.measurements=B.npy data.snr_db=20", "data.snr_db cannot be set"),
        ("data.measurements=B.npy", "data.measurements needs the A"),
        ("data.signals=photos", "data.shape must be the [height,width]"),
        ("data.signals=photos data.shape=[9,9]", "0.png is 8 x 24, too small for a crop of 9 x 9"),
        ("data.signals=photos data.shape=[8,8] data.operator=[FFT,Wavelet]", "move Wavelet to data.basis"),
        ("data.signals=X.npy data.basis={_target_:DCT,mask:0.5}", "data.basis must be 64 x 64"),
        ("data.operator=os.getcwd", "data.operator: there is no built-in operator os.getcwd"),
        ("data.operator={_target_:FFT,masks:1}", "data.operator: FFT takes shape, mask"),
        ("data.operator={_target_:FFT,mask:25}", "data.operator: mask, as a share, must be"),
        ("data.operator={_target_:FFT,mask:mask.npy}", "data.operator: a boolean mask must have shape"),
        ("data.operator={_target_:Dense,matrix:A.npy}", "but the signals have 40 entries"),
        ("data.operator=FFT data.m=5", "data.m cannot be set with data.operator"),
        ("data.operator=FFT data=dct", "each give A"),
        ("model.prior=true", "model.prior needs data.signals"),
        ("model.nonnegative=2", "model.nonnegative must be true, false or auto"),
        ("model.shape=[3,3]", "model: shape must have the 40 entries"),
        ("model.learn_A=true data.operator=DCT", "data.operator cannot be set with it"),
        ("model.learn_A=true data.matrices=3", "data.matrices cannot be set with model.learn_A"),
    ],
)
def test_a_mistake_gets_one_line_before_training(arguments, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([*QUICK, *arguments.split(), "output=run"])
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not Path("run").exists()


@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*fork:DeprecationWarning")
def test_a_fault_deep_in_a_file_gets_one_line_even_from_a_worker(monkeypatch, capsys):
    monkeypatch.setattr(_sources, "_FIRST_LOOK", 1)
    np.save("X.npy", np.concatenate([DIGITS[:1], np.nan * DIGITS]))
    with pytest.raises(SystemExit, match="2"):
        main([*QUICK, "data.signals=X.npy", "data.workers=1"])
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"Error: data.signals: {Path.cwd() / 'X.npy'} holds NaN")
