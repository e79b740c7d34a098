"""Offsets, weights, missing and wild measurements, and shared supports, through the command."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.ndimage
import scipy.sparse
from click.testing import CliRunner

import torchl1l2 as tl
from torchl1l2.cli import main
from torchl1l2.cli._running import _with_flags
from torchl1l2.io.read import read_matrix
from torchl1l2.recovery.diagnosis import _REMEDIES

M, N = 40, 60
A, B, X = (tensor.numpy() for tensor in tl.problems.gaussian(M, N, 3, batch=4, seed=0))
NOISE = np.random.default_rng(0).normal(size=B.shape)
MISSING = np.random.default_rng(1).random(B.shape) < 0.15
WILD = np.zeros(B.shape, bool)
WILD[range(4), [4, 9, 20, 39]] = WILD[0, 17] = True
LABELS = np.arange(N) % 20 * 3 - 7  # neither adjacent nor counted from 0
GROUPED = np.random.default_rng(2).normal(size=N) * np.select([LABELS == -7, LABELS == 8], [5, 1])


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.save("b.npy", B[0])


def recover(options, code=0, b="b.npy"):
    arguments = f"recover A.npy {b} -o x.npy {options}".split()
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return " ".join(result.output.split())


def assert_holds(path, expected, atol=1e-8):
    np.testing.assert_allclose(read_matrix(path), expected, atol=atol, strict=True)


def with_value(array, at, value):
    array = np.array(array, float)
    array[at] = value
    return array


@pytest.mark.parametrize(("suffix", "shape"), [("npy", (1,)), ("csv", (1, 1)), ("mat", (1, 1))])
def test_the_intercept_is_reported_and_written(suffix, shape):
    np.save("b.npy", B[0] - 7.25)
    words = recover(f"--intercept --intercept-output c.{suffix}")
    assert "intercept -7.25 " in words
    assert float(words.split("residual ")[1]) < 1e-9
    assert_holds("x.npy", X[0])
    assert_holds(f"c.{suffix}", np.full(shape, -7.25))


@pytest.mark.parametrize(("count", "words"), [(1, "intercept 3+4j"), (2, "|intercept| 5 ")])
def test_a_complex_intercept(count, words):
    np.save("b.npy", B[:count] * 1j + 3 + 4j)
    assert words in recover("--intercept --intercept-output c.csv --plot x.svg")
    np.testing.assert_allclose(read_matrix("c.csv"), np.full((count, 1), 3 + 4j))


def test_outliers_are_counted_from_one_and_left_out_of_the_residual():
    np.save("b.npy", B[0] + 5 * WILD[0])
    words = recover("--robust --outliers-output wild.csv")
    assert "outliers 2 of 40: 5, 18 " in words
    assert float(words.split("residual ")[1]) < 1e-9
    assert Path("wild.csv").read_text().split() == [str(int(flag)) for flag in WILD[0]]


def test_every_output_of_a_batch_in_columns():
    offsets, gaps = np.array([1.0, -2, 3, 4]), MISSING & ~WILD
    np.save("b.npy", with_value(B + offsets[:, None] + 5 * WILD, gaps, np.nan).T)
    words = recover("--intercept --robust --skip-missing --intercept-output c.mat --outliers-output wild.mat")
    for part in ("intercept median 2 (-2 to 4)", f"missing {gaps.sum()} of 160", "outliers 5 of 160"):
        assert part in words
    assert_holds("x.npy", X.T)
    np.testing.assert_allclose(scipy.io.loadmat("c.mat")["intercept"], offsets[:, None])
    np.testing.assert_array_equal(scipy.io.loadmat("wild.mat")["outliers"], WILD.T)


@pytest.mark.parametrize("arrange", [np.asarray, np.atleast_2d, np.vstack, scipy.sparse.csc_matrix])
def test_one_vector_of_weights_gives_weighted_least_squares(arrange):
    sigma = np.where(np.arange(M) % 2, 0.1, 0.001)
    b = B[:2] + sigma * NOISE[:2]
    scipy.io.savemat("data.mat", {"y": b.T, "w": arrange(1 / sigma)})
    recover("--b-name y --row-weights data.mat --row-weights-name w", b="data.mat")
    for x, truth, measured in zip(np.load("x.npy").T, X, b, strict=False):
        best = np.linalg.lstsq(A[:, truth != 0] / sigma[:, None], measured / sigma)[0]
        np.testing.assert_allclose(x, with_value(truth, truth != 0, best), atol=2e-4)


@pytest.mark.parametrize("arrange", [np.asarray, np.transpose, lambda rows: rows.reshape(2, 2, -1)])
def test_weights_laid_out_like_b_excuse_its_nans(arrange):
    np.save("b.npy", arrange(with_value(B, MISSING, np.nan)))
    np.save("w.npy", arrange(~MISSING))
    recover("--row-weights w.npy")
    assert_holds("x.npy", arrange(X))


def test_square_weights_follow_the_batch_option():
    missing = np.tile(MISSING, (10, 1))
    np.save("b.npy", (np.tile(B, (10, 1)) + 9 * missing).T)
    np.save("w.npy", ~missing.T)
    recover("--row-weights w.npy --batch columns")
    assert_holds("x.npy", np.tile(X, (10, 1)).T)


def test_measurements_and_weights_as_columns_of_one_table_with_gaps():
    table = pd.DataFrame({"value": B[0], "weight": 1 + NOISE[0] ** 2})
    table[MISSING[0]] = np.nan
    table.to_csv("b.csv")
    recover("--b-name value --row-weights b.csv --row-weights-name weight --skip-missing", b="b.csv")
    assert_holds("x.npy", X[0])


@pytest.mark.parametrize("gap", ["", "NA", "NaN", "#N/A"])
@pytest.mark.parametrize(
    "style",
    [{}, {"index": False}, {"index": False, "header": False}, {"index": False, "sep": ";", "decimal": ","}],
)
@pytest.mark.parametrize(("count", "in_columns"), [(1, True), (1, False), (3, True), (3, False)])
def test_gaps_as_pandas_writes_them(gap, style, count, in_columns):
    missing = MISSING[:count].copy()
    missing[:, [0, 11, -1]] = True  # whole lines or columns, at the edges too
    b = with_value(B[:count], missing, np.nan)
    pd.DataFrame(b.T if in_columns else b).add_prefix("v").to_csv("b.csv", na_rep=gap, **style)
    assert f"missing {missing.sum()} of" in recover("--skip-missing", b="b.csv")
    assert_holds("x.npy", X[0] if count == 1 else X[:3].T if in_columns else X[:3])


def test_empty_lines_of_one_column_are_missing_only_if_they_make_up_its_length():
    cells = [str(value) for value in B[0]]
    Path("b.csv").write_text("\n".join([*cells[:5], "", *cells[5:]]))
    assert "missing" not in recover("--skip-missing", b="b.csv")
    Path("b.csv").write_text("\n".join([*cells[:5], "", "", *cells[7:9], "", *cells[10:]]))
    assert "missing 3 of 40" in recover("--skip-missing", b="b.csv")
    assert_holds("x.npy", X[0])
    Path("b.csv").write_text("\n".join(["", *cells[1:]]))
    assert "write NaN there" in recover("--skip-missing", 2, b="b.csv")


@pytest.mark.parametrize("gap", [",", '"",""'])
def test_a_row_of_empty_cells_is_told_from_a_stray_blank_line(gap):
    lines = [f"{one},{other}" for one, other in B[:2].T]
    Path("b.csv").write_text("\n".join(["Run 3", "", "a,b", *lines[:5], "", *lines[5:9], gap, *lines[10:]]))
    assert "missing 2 of 80" in recover("--skip-missing", b="b.csv")
    assert_holds("x.npy", X[:2].T)


def test_a_header_of_numbers_does_not_stand_in_for_a_missing_row():
    pd.DataFrame(with_value(B[:2].T, 7, np.nan)).to_csv("b.csv", index=False)
    assert "--b-text header or --b-text no-header" in recover("--skip-missing", 2, b="b.csv")
    recover("--skip-missing --b-text header", b="b.csv")
    assert_holds("x.npy", X[:2].T)


def test_a_named_column_is_not_padded_to_the_width_of_its_table():
    pd.DataFrame(B).add_prefix("v").to_csv("b.csv", index=False)
    assert "b.csv is 4 x 1" in recover("--skip-missing --b-name v0", 2, b="b.csv")


def test_a_last_column_that_is_mostly_missing():
    b = with_value(B[:2], (1, slice(22)), np.nan)
    pd.DataFrame(b.T).to_csv("b.csv", index=False, header=False)
    assert "missing 22 of 80" in recover("--skip-missing", b="b.csv")
    assert_holds("x.npy", X[:2].T)


@pytest.mark.parametrize("gap", ["", "NA", "nan"])
def test_the_refusal_of_a_gap_names_its_place_and_the_flags(gap):
    pd.DataFrame(with_value(B, (1, 2), np.nan).T).to_csv("b.csv", na_rep=gap, index=False, header=False)
    words = recover("", 2, b="b.csv")
    assert "line 3, column 2" in words
    assert "--skip-missing" in words


def test_each_joint_set_has_a_support_of_its_own():
    signals = np.zeros((2, 3, N))
    signals[0, :, 5], signals[1, :, 30] = [3, -3, 0.1], [2, 0.1, 4]
    signals[0, 2, 9] = signals[1, 1, 11] = 1  # alone, these two problems would choose otherwise
    b = signals @ A.T
    np.save("b.npy", with_value(b, (1, 0, 3), np.nan))
    recover("--joint --max-nonzeros 1 --skip-missing")
    x = np.load("x.npy")
    assert [np.flatnonzero(problem).tolist() for problem in x.reshape(6, N)] == [[5]] * 3 + [[30]] * 3


def test_joint_columns_need_fewer_measurements_than_each_alone():
    signals = np.zeros((N, 8))
    signals[::8] = np.random.default_rng(0).normal(size=(8, 8))
    np.save("A.npy", A[:12])
    np.save("b.npy", A[:12] @ signals)
    recover("--joint")
    assert_holds("x.npy", signals)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("g.npy", lambda path: np.save(path, LABELS.astype(np.int8))),
        ("g.mat", lambda path: scipy.io.savemat(path, {"g": LABELS.astype(float)})),
        ("g.txt", lambda path: np.savetxt(path, LABELS)),
        ("g.csv", lambda path: np.savetxt(path, LABELS[None], "%d", ",")),
        ("g.csv", lambda path: pd.Series(LABELS).to_csv(path)),
        ("g.mtx", lambda path: scipy.io.mmwrite(path, scipy.sparse.coo_matrix(LABELS))),
    ],
)
def test_the_best_group_from_labels_in_any_form(name, save):
    save(name)
    np.save("b.npy", A @ GROUPED)
    recover(f"--groups {name} --max-nonzeros 1")
    best = np.linalg.lstsq(A[:, LABELS == -7], A @ GROUPED)[0]
    assert_holds("x.npy", with_value(np.zeros(N), LABELS == -7, best))


@pytest.fixture
def figures(monkeypatch):
    drawn = []
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda figure, path, **_: (drawn.append(figure), path.touch())
    )
    return drawn


def test_the_plot_adds_the_intercept_omits_missing_rows_and_marks_outliers(figures):
    seen = ~MISSING[0] | WILD[0]
    np.save("b.npy", with_value(B[0] + 2 + 5 * WILD[0], ~seen, np.nan))
    recover("--intercept --robust --skip-missing --plot x.png")
    lines = {line.get_label(): line.get_data() for line in figures[0].axes[1].lines}
    np.testing.assert_array_equal(lines["b"][0], np.flatnonzero(seen))
    np.testing.assert_allclose(lines["A x + c"], [np.flatnonzero(seen), B[0, seen] + 2])
    np.testing.assert_allclose(lines["outlier"], [[4, 17], B[0, WILD[0]] + 7])
    np.testing.assert_array_equal(figures[0].axes[2].lines[1].get_xdata(), np.flatnonzero(seen & ~WILD[0]))


def test_the_plot_shows_the_weighted_residual(figures):
    b, weights = B[0] + 0.01 * NOISE[0], np.linspace(1, 2, len(A))
    np.save("b.npy", b), np.save("w.npy", weights)
    recover("--row-weights w.npy --plot x.png")
    np.testing.assert_allclose(figures[0].axes[2].lines[1].get_ydata(), weights * (b - A @ np.load("x.npy")))


def test_a_warning_names_the_flag_that_mends_it():
    np.save("b.npy", B[1] + 0.01 * NOISE[1])
    assert "raise --noise" in recover("--noise 1e-9 --nonnegative --noise-model white", 3)


def test_no_remedy_keeps_a_python_keyword():
    for remedy in map(_with_flags, _REMEDIES.values()):
        assert "=True" not in remedy
        assert "_" not in remedy


def test_deblurring_leaves_hot_pixels_out():
    scene = np.zeros((24, 24))
    scene[6:16, 8:20] = 1
    blurred = scipy.ndimage.gaussian_filter(scene, 1) + 0.002 * np.random.default_rng(0).normal(size=(24, 24))
    np.save("in.npy", with_value(blurred, ([3, 10, 20], [4, 12, 17]), 5))
    CliRunner().invoke(main, "image deblur in.npy --gaussian 1 --robust -o x.npy", catch_exceptions=False)
    assert_holds("x.npy", scene, atol=0.2)


ONES = np.ones(M)


@pytest.mark.parametrize(
    ("b", "side", "options", "message"),
    [
        (with_value(B[0], 3, np.nan), ONES, "", "pass --skip-missing, or give them --row-weights of 0"),
        (with_value(B, (1, 3), np.nan), ONES, "--row-weights s.npy", "measurement 4 of problem 2 is missing"),
        (with_value(B[0], 3, np.inf), ONES, "--skip-missing", "b.npy: holds inf"),
        (with_value(B, 2, np.nan), ONES, "--skip-missing", "problem 3 of 4 has none"),
        (B[0], np.eye(M)[0], "--row-weights s.npy --intercept", "only one, which --intercept takes"),
        (B[0], with_value(ONES, 6, -2), "--row-weights s.npy", "that of measurement 7 is -2"),
        (B[0], with_value(ONES, 6, np.nan), "--row-weights s.npy", "s.npy: holds NaN"),
        (B[0], with_value(ONES, 6, np.nan), "--row-weights s.npy --skip-missing", "measurement 7 is nan"),
        (B[0], ONES * 1j, "--row-weights s.npy", "weights must be real"),
        (B[0], ONES[1:], "--row-weights s.npy", "one vector of 40"),
        (
            B,
            np.ones((M, 4)),
            "--row-weights s.npy",
            "4 x 40 like b, but they are 40 x 4; they may be transposed",
        ),
        (B[0], ONES, "--groups s.npy", "one row or column of 60 labels, but this is 40"),
        (B[0], with_value(LABELS, 2, 1.5), "--groups s.npy", "must be integers, but label 3 is 1.5"),
        (B[0], LABELS > 0, "--groups s.npy", "must be integers, but these are bool"),
        (B[0], LABELS * 1j, "--groups s.npy", "must be integers, but these are complex"),
        (B[0], LABELS + 2**60, "--groups s.npy", "within 2^53"),
        (B[:1], ONES, "--joint", "--joint needs several problems"),
        (B[0], ONES, "--max-nonzeros 0", "--max-nonzeros"),
        (B[0], ONES, "--intercept-output c.npy", "--intercept-output needs --intercept"),
        (B[0], ONES, "--outliers-output c.npy", "--outliers-output needs --robust"),
        (B[0], ONES, "--groups-name g", "--groups-name needs --groups"),
        (B[0], ONES, "--row-weights-text header", "--row-weights-text needs --row-weights"),
        (B[0], ONES, "--intercept --intercept-output c.png", "--intercept-output must end in"),
        (B[0], ONES, "--intercept --intercept-output ./x.npy", "--output and --intercept-output both name"),
        (B[0], ONES, "--robust --row-weights s.npy --outliers-output s.npy", "would overwrite the input"),
        (B[0], LABELS, "--groups s.npy -o s.npy", "would overwrite the input"),
        (B.reshape(2, 2, M), ONES, "--robust --outliers-output o.csv", "--outliers-output: .csv cannot hold"),
        *(
            (B, ONES, f"--model dct {option}", f"--model cannot be combined with {option.split()[0]}:")
            for option in (
                *("--intercept", "--robust", "--skip-missing"),
                *("--row-weights s.npy", "--groups s.npy", "--max-nonzeros 2"),
            )
        ),
    ],
)
def test_a_mistake_gets_a_message_and_writes_nothing(b, side, options, message):
    np.save("b.npy", b)
    np.save("s.npy", side)
    assert message in recover(options, 2)
    assert {path.name for path in Path().iterdir()} == {"A.npy", "b.npy", "s.npy"}


def test_a_failure_while_writing_the_last_file_leaves_all_alone(monkeypatch):
    def fail(*_, **__):
        raise OSError("disk full")

    monkeypatch.setattr("scipy.io.savemat", fail)
    outputs = [Path(name) for name in ("x.npy", "c.csv", "wild.mat")]
    for path in outputs:
        path.write_text("earlier")
    recover("--intercept --robust --intercept-output c.csv --outliers-output wild.mat", 1)
    assert [path.read_text() for path in outputs] == ["earlier"] * 3


def test_the_summary_names_the_noise_model(caplog):
    assert "noise model" not in recover("")
    np.save("b.npy", B + 0.01 * NOISE + np.array([[0], [5], [5], [0]]) * np.linspace(1, 2, M))
    assert "noise model baseline (2) method" in recover("")
    assert "the residual and plot include it" in caplog.text
    np.testing.assert_allclose(np.load("x.npy"), X, atol=0.05)
    assert "noise model correlated (4) method" in recover("--noise-model correlated")
    assert "must be one of" in recover("--noise-model pink", code=2)


def test_bounds_a_total_and_free_columns():
    x = abs(X[0]) / abs(X[0]).sum()
    np.save("b.npy", A @ x + 1e-3 * NOISE[0])
    recover(f"--bounds 0 {x.max() * 0.99} --total 1")
    found = np.load("x.npy")
    assert (found.sum(), found.max()) == pytest.approx((1, x.max() * 0.99))
    first, last = np.flatnonzero(x == 0)[[0, -1]]
    np.save("b.npy", A @ x - 2 * A[:, first] - 1e-4 * A[:, last])
    recover(f"--nonnegative --bounds -inf inf --free {first + 1} --free {last + 1}")
    assert_holds("x.npy", with_value(x, [first, last], [-2, -1e-4]))


def test_clipped_measurements():
    level = np.quantile(abs(B[0]), 0.85)
    np.save("b.npy", B[0].clip(-level, level))
    words = recover(f"--clipped {-level} {level}")
    assert float(words.split("residual ")[1]) < 1e-9
    assert_holds("x.npy", X[0])


def test_uncertainty_is_reported_and_written_like_x():
    np.save("b.npy", (B + 0.01 * NOISE).T)
    assert "of the non-zeros" in recover("--uncertainty --std-output s.csv --inclusion-output p.npy")
    expected = tl.recover(A, B + 0.01 * NOISE, uncertainty=True)
    assert_holds("s.csv", expected.std.numpy().T, atol=1e-4)
    assert_holds("p.npy", expected.inclusion.numpy().T, atol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--free 61", "--free 61 is not among the 60 columns"),
        ("--bounds 1 0", "low <= high"),
        ("--std-output s.npy", "--std-output needs --uncertainty"),
        ("--total 0 --model gaussian", "--model cannot be combined with --total"),
    ],
)
def test_bad_limits(options, message):
    assert message in recover(options, 2)
