import numpy as np
import pytest

from tipcal.errors import FormatError
from tipcal.series.tables.reader import read_table
from tipcal.series.tables.request import Request

EXPECTED = [[1.5, -0.025], [1e-100, 300.0]]


def read_output(path, names):
    return read_table(path, Request(names, strict=True)).numbers()


@pytest.mark.parametrize(
    "data",
    [
        b"t,a,b\n1,1.5,1e-100\n2,-0.025,300\n",
        b"\xef\xbb\xbfa,b\r\n1.5,1e-100\r\n-0.025,300\r\n\r\n",
        "a,b\n1.5,1e-100\n-0.025,300\n".encode("utf-16"),
        b" My model, version 2\n\n   b  ,  a  \n 0.1-099 ,  0.15D+01\n 3.0d2 , -.25D-01 \n",
        b"Run 7 of 12\n# a b\n  1.5E+00  1.0E-100\n -2.5E-02  3.0E+02\n",
        b'Temp\xe9rature\n"A";"B";\nK;m/s;\n1,5;1e-100;\n;;\n-0,025;300;\n',
        b"date\ta\tb\n2020-01-01\t1.5\t1e-100\n# checkpoint\n2020-01-02\t-0.025\t300\n",
        b"1.5,1e-100\n-0.025,300",
        b"2026\nstep,a,b\n1,1.5,1e-100\n2,-0.025,300\n",
        b"name,a,b\nnorth,1.5,1e-100\nnorth,-0.025,300\n",
        b"model time\ta\tb\n1\t1.5\t1e-100\n2\t-0.025\t300\n",
        b"i a b\n1 1.5 1e-100\ni a b\n2 -0.025 300\n",
        b"Run 1\na,b\nK,m\n1.5,1e-100\nRun 1\na,b\nK,m\n-0.025,300\n",
        b"i,j,a,b\n 2*1, 1.5, 1e-100\n 2, 1*3, -0.025, 300\n",
        b"step, a, b\n   1   1.5   1e-100\n   2  -0.025   300\n",
        b"i,j,a,b\n 1 1 1.5\n 1e-100\n 2 1 -0.025\n 300\n",
        b"i,j,k,a,b\n1,1,\n1,1.5,\n1e-100\n2,1,\n1,-0.025,\n300\n",
        b"time a b\n2001-01-01 00:00:00 1.5 1e-100\n2001-01-02 00:00:00 -0.025 300\n",
        b"date time a b\n2001-01-01 0:00 1.5 1e-100\n2001-01-02 0:00 -0.025 300\n",
        b"a time b\n1.5 01/01/2001 00:00 1e-100\n-0.025 02/01/2001 00:00 300\n",
        b"  b  a\n1.0-100 1.500\n300.000-0.025\n",
        b"% run 1\nt (s)  a (m s-1)  B [K]\n1 1.5 1e-100\n% checkpoint\n2 -0.025 300\n",
        b'site,a,b\n"Abaco, west","1,5","1e-100"\n"Abaco, west","-0,025",300\n',
        b"a b site\n1,5 1e-100 north\n-0,025 300 north\n",
        b"i a b\n1 1.5\n1e-100\ni a b\n2 -0.025\n300\n",
        b"i;a;b\n1\n1.5;1e-100\n2\n-0.025;300\n",
        b"a b [flag]\n1.5 1e-100 0\n-0.025 300 1\n",
        b'"a,b"\n"1.5,1e-100"\n"-0.025,300"\n',
        b'site,a,b\n"north,1.5,1e-100\nsouth,-0.025,300\n',
        b"a,b\n# here, a is in K and b in m\n1.5,1e-100\n-0.025,300\n",
    ],
)
def test_tables_read_alike_however_they_are_written(tmp_path, data):
    (tmp_path / "out.csv").write_bytes(data)
    np.testing.assert_allclose(read_output(tmp_path / "out.csv", ["a", "b"]), EXPECTED, rtol=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,bb\n1,2\n", "no column 'b'. Did you mean 'bb'"),
        ("a,b\n1,2\n3,*****\n", "line 3 .* too narrow"),
        ("a,b\n*****,2\n3,4\n", "line 2 .* too narrow"),
        ("a,b\n1,2\n3\n", "line 3 has 1 fields, but the header has 2"),
        ("a,b\n1,5,2,5\n", "decimal commas"),
        ("a,b\n1,2\n3,x\n", "'x' in line 3 .* not a number"),
        ("a,b,a\n1,2,3\n", "2 of its columns are called 'a'"),
        ("a,b\n", "no rows"),
        ("i,a,b\n1,NA,NA\n2,3,4\n", "'NA' in line 2"),
        ("i,a,b\n1,0.5x,0.6x\n2,3,4\n", "'0.5x' in line 2"),
        ("i,a,b\n1,0.5-0.6\n2,3,4\n", "line 2 has 2"),
        ("a,b\n1,2\nb,a\n3,4\n", "'b' in line 3"),
        ("1,2,3\n", "no header"),
        ("i a b\n1 0.5100.6\n", "run into each other; write"),
        ("i a b\n1 0.5 99.6\n2 0.5100.6\n", "line 3 .* run into each other; write"),
        ("i a b\n1 0.5\n0.6\n2\n0.5 0.6\n", "wrap unevenly"),
        ("date (UTC) a (Sv) b\nJan 1 2001 1.5 2.5\n", "line 2 has 5 fields"),
        ("a,b\n1,2\n3,\n", "'' in line 3"),
        ("a,b\n1,0.5_8\n", "'0.5_8' in line 2"),
        ("a,b\n1,True\n2,False\n", "'True' in line 2"),
        ("a,b\n1,2001-01\n", "'2001-01' in line 2"),
        ("a,b\n1,2.5\x007\n", "in line 2 .* not a number"),
        ('a,b\n1,"1,234"\n', "line 2 .* decimal comma or not"),
        ("a b\n1.5 16,521.6\n", "'16,521.6' in line 2"),
    ],
)
def test_a_bad_table_names_its_fault(tmp_path, text, message):
    (tmp_path / "out.csv").write_text(text)
    with pytest.raises(FormatError, match=message):
        read_output(tmp_path / "out.csv", ["a", "b"])


def test_commas_after_integers_are_separators_under_any_header(tmp_path):
    (tmp_path / "out.csv").write_text("q r\n1, 2\n0.5, 0.6\n")
    assert read_output(tmp_path / "out.csv", ["q", "r"]).tolist() == [[1, 0.5], [2, 0.6]]


def test_names_that_differ_in_case_do_not_share_a_column(tmp_path):
    (tmp_path / "out.csv").write_text("T,x\n1,2\n")
    with pytest.raises(FormatError, match="no column 't'"):
        read_output(tmp_path / "out.csv", ["T", "t"])


def test_a_repeat_count_stands_for_its_values(tmp_path):
    (tmp_path / "out.csv").write_text("i,q,r\n 1, 2*0.5\n 2, 0.5, 0.6\n")
    assert read_output(tmp_path / "out.csv", ["q", "r"]).tolist() == [[0.5, 0.5], [0.5, 0.6]]
