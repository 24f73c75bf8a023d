import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aosense import InputError
from aosense.io.text import decode, parse_table, read_column, read_text

VALUES = [0.125, -0.5, 0.0, 1.25e-05]


def column(tmp_path, text, **options):
    (tmp_path / "a.csv").write_bytes(text.encode())
    return read_column(tmp_path / "a.csv", **options).tolist()


@pytest.mark.parametrize(
    "encoding",
    [
        "utf-8",
        "utf-8-sig",
        "utf-16",
        "utf-16-le",
        "utf-16-be",
        "utf-32",
        "cp1252",
        "cp850",
        "cp437",
        "mac-roman",
    ],
)
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_and_line_ends(encoding, line_end):
    text = '[optics]\npixel = "5.86 \u00b5m"\n'
    assert decode(text.replace("\n", line_end).encode(encoding)) == text


@pytest.mark.parametrize("encoding", ["cp932", "gbk", "cp949", "cp950", "cp1253"])
def test_the_greek_mu_of_other_code_pages(encoding):
    assert decode('pixel = "5.86\u03bcm"'.encode(encoding)) == 'pixel = "5.86\u03bcm"'


@pytest.mark.parametrize(
    "text",
    [
        "0.125\n-0.5\n0\n1.25e-5",
        "0,125\r\n-0,5\r\n0\r\n1,25E-05\r\n",
        "Wert\n0,125\n-0,5\n0,0\n1,25E-05\n",
        "0.125, -0.5, 0, 1.25e-5\n",
        "0,125;-0,5;0;1,25e-5\n",
        "0,125 -0,5 0 1,25e-5\n",
        "Flat of 2025-01-31\n\nactuator;command\n1;0,125\n2;\u22120,5\n3;0\n4;1,25E-05\n;\n;\n",
        "2025-01-31\nactuator,command\n0,0.125,\n1,-0.5,\n2,0,\n3,1.25e-5,\n",
        'sep=,\n"n","v"\n"0","0,125"\n"1","-0,5"\n"2","0"\n"3","1,25e-5"\n',
        "# comment\n0\t0,125  # first\n1\t-0,5\n2\t0\n3\t1,25e-5\n",
        "  0   +.125\n  1   -.5\n  2   0.\n  3   1.25e-5\n",
        ";;\n;0;0,125\n;1;-0,5\n;2;0\n;3;1,25e-5\n",
        "n,value,remark\n1,0.125,checked\n2,-0.5,\n3,0,dead\n4,1.25e-5,checked\n",
        "value,n\n0.125,1\n-0.5,2\n0,3\n1.25e-5,4\n",
        "97 actuators, from the maker\n0.125\n-0.5\n0\n1.25e-5",
    ],
)
def test_a_column_as_people_save_it(tmp_path, text):
    assert column(tmp_path, text) == VALUES


def test_an_index_and_whole_numbers_are_two_columns(tmp_path):
    assert column(tmp_path, "0,15\n1,250\n2,31\n") == [15, 250, 31]
    assert column(tmp_path, "12,15\n3,25\n7,31\n") == [12.15, 3.25, 7.31]


def test_a_column_by_name_or_place(tmp_path):
    text = "x;Dark;Signal\n1;2;3\n5;6;7\n"
    assert column(tmp_path, text, column="signal") == column(tmp_path, text, column=2) == [3, 7]
    with pytest.raises(InputError, match="did you mean 'Signal'"):
        column(tmp_path, text, column="Signl")


@pytest.mark.parametrize("text", ['"1,234.5","12"', "1.234,5;12", "1 234,5;12", "1'234.5;12"])
def test_grouped_thousands(text):
    assert parse_table(text).values.tolist() == [[1234.5, 12]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no table"),
        ("only words\n", "no table"),
        ("0.1\n0.2x\n0.3\n", "line 2: '0.2x'"),
        ("0.1x\n0.2\n0.3\n", "line 1: '0.1x'"),
        ("0.1\n#N/A\n0.3\n", "line 2: '#N/A'"),
        ("#DIV/0!\n0.1\n0.3\n", "line 1: '#DIV/0!'"),
        ("1;0,1\n2;\n3;0,3\n", "line 2: a value is missing"),
        ("n,value\n1,\n2,\n", "line 2: a value is missing"),
        ('0.1\n""\n0.3\n', "line 2: a value is missing"),
        ("n/a\n0.2\n0.3\n", "line 1: 'n/a'"),
        ("about 0.1\n0.2\n0.3\n", "line 1: 'about'"),
        ("x,counts\nlost,7.5\n1,0.2\n2,0.3\n", "line 2: 'lost'"),
        ("1;0,1\n2;0.2\n", "line 2: '0.2'"),
        ("1\t1,234\n2\t2,345\n", "decimals or thousands"),
        ("1,5\n2,5\n7,5\n", "one number or two"),
        ("1 2 3\n4 5 6\n", "expected one column"),
        ("PK\x03\x04", "not plain text"),
    ],
)
def test_what_cannot_be_read_for_certain_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        column(tmp_path, text)


def test_blank_cells_of_a_map():
    assert parse_table(";1;\n2;3;4\n;5;\n", blank=0).values.tolist() == [[0, 1, 0], [2, 3, 4], [0, 5, 0]]


def test_missing_and_oversized_files(tmp_path):
    with pytest.raises(InputError, match="cannot read"):
        read_text(tmp_path / "none.txt")
    (tmp_path / "a.txt").write_bytes(b"0" * 11)
    with pytest.raises(InputError, match="too large"):
        read_text(tmp_path / "a.txt", max_bytes=10)


@settings(max_examples=60)
@given(
    st.lists(st.tuples(*[st.floats(-1e6, 1e6)] * 2), min_size=1, max_size=5),
    st.sampled_from([",.", ";,", ";.", "\t.", " ."]),
)
def test_any_table_comes_back(rows, marks):
    text = "\n".join(marks[0].join(repr(value).replace(".", marks[1]) for value in row) for row in rows)
    np.testing.assert_array_equal(parse_table(text).values, rows)


@settings(max_examples=150)
@given(text=st.text('0123456789,.;-e \t\n"#|an', max_size=30))
def test_any_text_gives_numbers_or_an_input_error(tmp_path_factory, text):
    try:
        assert column(tmp_path_factory.getbasetemp(), text)
    except InputError as error:
        assert "a.csv" in str(error)
