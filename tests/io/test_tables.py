import numpy as np
import openpyxl
import pytest

from jaxuq._core.errors import JaxUQError
from jaxuq._io import sheets
from jaxuq._io.tables import csv_text, read_table
from tests.helpers import close

CLEAN = "Load µ,y\n1.5,2.25\n-1500,3e-120\n"
EXPECTED = [[1.5, 2.25], [-1500, 3e-120]]


@pytest.fixture
def read(tmp_path):
    def read(content, names=("Load µ", "y"), **options):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        table = read_table(path, names[-1:], **options)
        return table.numbers(list(map(table.find, names)))

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(e)
            for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",,\n,,\n")),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " | "),
        CLEAN.replace("y\n", "y\n-,-\n"),
        "Load µ;y\n1,5;2,25\n-1500;3e-120\n",
        "sep=;\nLoad µ;y\n1,5;2,25\n-1.500,0;3,0E-120\n",
        'Load µ,y\n"1,5","2,25"\n"-1 500",3e-120\n',
        'Load µ,y\n1.5,2.25\n"-1,500",3e-120\n',
        "Runs of 3 May, second batch\nOperator,7\n\n  LOAD   µ , Y \n1.5,2.25\n−1500,3e-120",
        "Results for y from the model\nLoad_µ y\n1.5\t2.25\n# mesh size 3\n-1500 3e-120\n",
        "case,Load µ,y\n#1,1.5,2.25\n# old,7,8\n#2,-1500,3e-120\n",
        "# Load_µ y\n  0.15D+01   2.25\n -1.5d3   3.0-120\n",
        "y,note,Load µ\nm,,kN\n2.25,fine,1.5\n# rerun\ny,note,Load µ\n3e-120,,-1500\n",
    ],
)
def test_files_as_people_save_them(read, content):
    close(read(content), EXPECTED)


def test_a_workbook(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About these runs"])
    for row in (
        ["Title"],
        [],
        [None, " load µ", "y"],
        [None, "1,5", 2.25],
        [],
        [None, -1500, 3e-120],
    ):
        (book["Runs"] if "Runs" in book else book.create_sheet("Runs")).append(row)
    book.save(tmp_path / "book.xlsx")
    data = (tmp_path / "book.xlsx").read_bytes()
    close(read(data), EXPECTED)
    with pytest.raises(ValueError, match="Did you mean 'Runs'"):
        read(data, sheet="runs")
    with pytest.raises(ValueError, match="not a readable xlsx"):
        read(data[:200])


def test_one_column_with_decimal_commas(read):
    close(read("y\n1,5\n2,25\n", ["y"]), [[1.5], [2.25]])


def test_marks_of_missing_values(read):
    assert np.isnan(read("a,y\n1,\n1,NA\n1,#DIV/0!\n1,*****\n1,-inf\n1,nan\n", "ay")[:, 1]).all()


def test_the_decimal_option_settles_doubt(read):
    close(read("a;y\n1,234;2\n", "ay", decimal=","), [[1.234, 2]])
    close(read("a;y\n1,234;2\n", "ay", decimal="."), [[1234, 2]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,y\n", "no rows of numbers"),
        ("1,5;2,25\n", "line 1 holds numbers"),
        ("a,y\n1,2\n\n3,oops\n", "line 4, column 'y': 'oops' is not a number"),
        ("a,y\n1,2\n3,4 mm\n", "'4 mm' is not a number"),
        ("a,y\n1,2\n2024-123,4\n", "'2024-123' is not a number"),
        ("a,y\n1,2\n1,5,2,25\n", "line 3 has 4 cells"),
        ("a,y\n1,2\n3\n", "line 3 has 1 cells"),
        ("a;y\n1,234;2\n", r"line 2.*could be 1\.234 or 1234"),
        ("id,a,y\nr1,1,2\nTotal,1,2\n", "line 3 is a 'Total' row"),
        ("a;y\n1.637;1,27\n4.177;2,5\n", r"could be 1637 or 1\.637"),
        ("a;y\n1.146;889\n729;961\n", r"could be 1146 or 1\.146"),
        ("id,a,y\n" + "r,1,2\n" * 7 + "Summe,7,14\n", "line 9 holds the columns' sums"),
        ("a,y,y\n1,2,3\n", "columns 2, 3 are all called 'y'"),
        ("a,yy\n1,2\n", "no column 'y'.*Did you mean 'yy'"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
        (b"\x89PNG\r\n\x1a\n\0\0\rIHDR" + bytes(range(1, 99)), "neither text nor"),
    ],
)
def test_faults_are_named_with_their_line(read, content, message):
    with pytest.raises(JaxUQError, match=message):
        read(content, "ay")


def test_an_oversized_table_is_refused(read, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="over the limit"):
        read(CLEAN)


def test_written_text_is_never_a_formula():
    assert (
        csv_text(["=1+1", "a,b"], [["-2", "@x"], [0.1, np.nan]]) == "'=1+1,\"a,b\"\n-2,'@x\n0.1,\n"
    )
