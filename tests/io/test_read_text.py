import itertools

import numpy as np
import pytest

from torchl1l2.io import source
from torchl1l2.io.read import ReadError, read_matrix

MATRIX = [[0.5, -1.25, 3.0], [1234.5, 0.002, -7.75], [2.5, 0.0, 1e-5]]
CLEAN = "0.5,-1.25,3\n1234.5,0.002,-7.75\n2.5,0,1e-05\n"
COLUMN = [[0.5], [-1.25], [3.0]]
COMPLEX = [[1 + 2j, -0.5j], [3, 1.5 - 0.001j]]


@pytest.fixture
def read(tmp_path):
    def read(text, name=None, *, encoding="utf-8", **options):
        path = tmp_path / "DATA.CSV"
        path.write_bytes(text.encode(encoding))
        return read_matrix(path, name, flag="--b", **options).tolist()

    return read


def labelled(labels, text=CLEAN):
    return "".join(f"{label},{line}\n" for label, line in zip(labels, text.splitlines(), strict=True))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(read, encoding, newline):
    for text in (CLEAN, "Tension mesurée, µV\n" + CLEAN):
        assert read(text.replace("\n", newline), encoding=encoding) == MATRIX


@pytest.mark.parametrize("shape", [(9, 1), (1, 9), (9, 2), (9, 4)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_every_combination_of_layouts(read, shape, dtype):
    rng = np.random.default_rng(0)
    values = rng.normal(size=shape) / 4 + (1j * rng.normal(size=shape) if dtype is complex else 0)
    values[0, 0] = -0.25
    styles = [
        (",", "."),
        (", ", "."),
        (";", "."),
        ("\t", "."),
        ("  ", "."),
        (";", ","),
        ("\t", ","),
        (" ", ","),
    ]
    titles = ["", "Measurements, run 3; 2024-01-05\n\n", "# saved at 12:30\n"]
    headers = [None, [f"s{column}" for column in range(shape[1])]]
    for (delimiter, decimal), title, header, first in itertools.product(
        styles, titles, headers, [None, 0, 1]
    ):
        rows = [[repr(value).strip("()").replace(".", decimal) for value in row] for row in values.tolist()]
        if first is not None:
            if shape[0] == 1 and header is None:
                continue  # nothing marks a single unnamed cell as an index
            rows = [[str(first + at), *row] for at, row in enumerate(rows)]
            header = header and ["index", *header]
        text = title + "\n".join(map(delimiter.join, [header, *rows] if header else rows))
        assert read(text) == values.tolist(), text


@pytest.mark.parametrize(
    "text",
    [
        ",0,1,2\n" + labelled("012"),
        "0,1,2\n" + CLEAN,
        "index,0,1,2\n" + labelled("012"),
        ",a,b,c\n" + labelled(["7", "2", "40"]),
        ",Unnamed: 0,a,b,c\n" + labelled("012", labelled("012")),
        '"V1" "V2" "V3"\n' + labelled(['"1"', '"2"', '"3"']).replace(",", " "),
        "   0 1 2\n" + labelled("012").replace(",", "  "),
        labelled(["left arm", "right arm", "leg"]),
        labelled(["2024-01-01", "2024-01-02", "2024-01-03"]),
        "Title,,\n,,\nrate,250,\na,b,c\n-,V,V\n,,\n" + CLEAN.replace("\n", "\n\n") + ",,\n",
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", ",\n", 1),
        labelled(["", "", ""]),
        CLEAN.replace("-1.25", "\u22121.25").replace("e-05", "D-05"),
        CLEAN.replace("1234.5", '"1,234.5"'),
        "0,5;-1,25;3\n1.234,5;0,002;-7,75\n2,5;0;1E-05",
        "0,5;-1,25;3\n1\xa0234,5;0,002;-7,75\n2,5;0;1E-05",
        '"0,5","-1,25",3\n"1234,5","0,002","-7,75"\n"2,5",0,1e-05',
    ],
)
def test_tables_as_programs_and_people_save_them(read, text):
    assert read(text) == MATRIX


@pytest.mark.parametrize(
    "text",
    [
        "1+2i,-0.5i\n3,1.5-1e-3i",
        " (1+2j)  (0+-0.5j)\n (3+0j)  (1.5-1e-3j)",
        "1 + 2i   0 - 0.5i\n3 + 0i   1.5 - 1e-3i",
        "1+2I;-0,5I\n3;1,5-0,001I",
        "1.0 + 2.0im,0 - 0.5im\n3,1.5 - 0.001im",
    ],
)
def test_complex_numbers(read, text):
    assert read(text) == COMPLEX


@pytest.mark.parametrize(
    ("text", "hint", "expected", "other", "other_expected"),
    [
        ("1,5\n2,25", "decimal-comma", [[1.5], [2.25]], "decimal-point", [[1, 5], [2, 25]]),
        ("1,234\t7", "decimal-comma", [[1.234, 7]], "decimal-point", [[1234, 7]]),
        ("1.234;7", "decimal-comma", [[1234, 7]], "decimal-point", [[1.234, 7]]),
        ("0,1,2\n5,3,4", "header", [[5, 3, 4]], "no-header", [[0, 1, 2], [5, 3, 4]]),
        ("1 0\n2 9\n3 4", "index", [[0], [9], [4]], "no-index", [[1, 0], [2, 9], [3, 4]]),
        (
            "0.0,.5\n1.0,.2\n2.0,.7",
            "index",
            [[0.5], [0.2], [0.7]],
            "no-index",
            [[0, 0.5], [1, 0.2], [2, 0.7]],
        ),
    ],
)
def test_an_ambiguous_file_names_the_options_that_settle_it(
    read, text, hint, expected, other, other_expected
):
    with pytest.raises(ReadError, match=f"line 1.*--b-text {hint} or --b-text {other}"):
        read(text)
    assert read(text, hints=[hint]) == expected
    assert read(text, hints=[other]) == other_expected


@pytest.mark.parametrize(
    "text",
    [
        "time,volts\n0,3.5\n0.1,2.5\n0.2,7.5\n0.3,1.5\n0.4,2.5",
        "0,3.5\n1,2.5\n4,7.5\n5,1.5\n9,2.5",
        "x1,x2\n1,3.5\n2,2.5\n3,7.5",
    ],
)
def test_a_regular_first_column_is_not_guessed_at(read, text):
    with pytest.raises(ReadError, match=r"column 1: .* may be an index or data"):
        read(text)


def test_data_that_only_resembles_labels_is_kept(read):
    assert read("1,0,0\n0,1,0\n0,0,1") == np.eye(3).tolist()
    assert read("0\n1\n2\n3") == [[0], [1], [2], [3]]
    assert read("0,1,2,3") == [[0, 1, 2, 3]]
    assert read("# no noise\n0.5 1.5\n0.2 2.5") == [[0.5, 1.5], [0.2, 2.5]]


def test_the_number_of_measurements_settles_a_header_of_0(read):
    text = "0\n0.5\n-1.25\n3"
    assert read(text, length=3) == COLUMN
    assert read(text, length=4) == [[0], *COLUMN]


def test_what_is_left_out_is_reported(read, caplog):
    read("a title\n" + labelled("123"))
    assert "start at line 2" in caplog.text
    assert "index column (1, 2, 3); to keep it, pass --b-text no-index" in caplog.text


def test_a_name_picks_a_column(read):
    text = "when,volts,remark\n0.1,0.5,fine\n0.2,-1.25,odd\n0.3,3,fine"
    assert read(text, "volts") == COLUMN
    with pytest.raises(ReadError, match=r"no array 'amps'.*when \(3\), volts"):
        read(text, "amps")
    with pytest.raises(ReadError, match="no header"):
        read(CLEAN, "volts")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n" + CLEAN.replace("0.002", ""), "line 3, column 2: empty cell"),
        (CLEAN.replace("0.5", "", 1), "line 1, column 1: empty cell"),
        (CLEAN.replace("-7.75", ""), "line 2, column 3: empty cell"),
        (CLEAN.replace(",3\n", ",\n"), "line 1, column 3: empty cell"),
        (CLEAN.replace(",", "\t").replace("1234.5", ""), "line 2, column 1: empty cell"),
        (CLEAN.replace(",", "\t").replace("0.002", ""), "line 2, column 2: empty cell"),
        ("a,b,c\n1.5,2,\n0.5,3,", "line 2, column 3: empty cell"),
        ("a,b,c\n,1.5,2\n,0.5,3", "line 2, column 1: empty cell"),
        ('0.5\n""\n1.5', "line 2, column 1: empty cell"),
        (CLEAN.replace(",-7.75", ""), "line 2, column 3: ragged row"),
        (CLEAN.replace(",3\n", "\n"), "line 1, column 3: ragged row"),
        (CLEAN.replace("-7.75", "-7.75,1"), "line 2, column 4: ragged row"),
        (CLEAN.replace("-1.25", "oops"), "line 1, column 2: 'oops' is not a number"),
        (CLEAN.replace("-7.75", "(7.75)"), r"line 2, column 3: '\(7.75\)' is not a number"),
        (CLEAN.replace("2.5", "2_5"), "line 3, column 1: '2_5' is not a number"),
        (CLEAN.replace("2.5", "#DIV/0!"), "line 3, column 1: '#DIV/0!' is not a number"),
        (CLEAN.replace("2.5", "1e999"), "line 3, column 1: '1e999' is not a finite number"),
        (CLEAN + "total,1,2", "line 4, column 1: 'total' is not a number"),
        ("NA\n0.5\n1.5", "line 1, column 1: 'NA' is not a number"),
        ("0,\n1,0.5\n2,1.5", "line 1, column 2: empty cell"),
        ("1.5 V,2\n2.5 V,3", "line 1, column 1: '1.5 V' is not a number"),
        ("0,5;1\n2;1.5", "line 2, column 2: '1.5' does not use ','"),
        ("", "holds no numbers"),
        ("a,b,c\n", "holds no numbers"),
        ("PK\3\4\0\0", "is not text"),
    ],
)
def test_a_fault_is_reported_where_it_is(read, text, message):
    with pytest.raises(ReadError, match=f"DATA.CSV[,:] {message}"):
        read(text)


def test_huge_text_is_refused(read, tmp_path):
    with (tmp_path / "huge.txt").open("wb") as file:
        file.truncate(source.MAX_TEXT_BYTES + 1)
    with pytest.raises(ReadError, match="too large"):
        read_matrix(tmp_path / "huge.txt")
    with pytest.raises(ReadError, match="too large"):
        read("0\n" * (source.MAX_TEXT_LINES + 1))


def test_the_number_of_measurements_settles_the_index_of_a_single_row(read):
    assert read("0,0.5,-1.25,3", length=3) == [[0.5, -1.25, 3]]
    assert read("0,0.5,-1.25,3", length=4) == [[0, 0.5, -1.25, 3]]


SCOPE = "Model,DPO2024\nSample Interval,1e-6\nRecord Length,3\n\nTIME,CH1\n0,0.5\n1e-6,-1.25\n2e-6,3\n"


@pytest.mark.parametrize("name", [None, "CH1"])
def test_an_instruments_settings_above_the_header(read, name):
    assert read(SCOPE, name, length=3) == COLUMN


def test_names_above_a_row_of_units(read):
    text = "Wavelength,Sample A,Sample B\nnm,counts,counts\n400,7,0.5\n410,8,-1.25\n420,6,3\n"
    assert read(text, "Sample B") == COLUMN
    with pytest.raises(ReadError, match="2 columns under 'counts'"):
        read(text, "counts")
