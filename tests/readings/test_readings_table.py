"""Files as labs and spreadsheets save them."""

import csv
import io
import itertools
import zipfile

import numpy as np
import pytest

import pymc_randset as rs

ROWS = [["Well", "Lead", "Note"], ["A", "<0,5", "NA"], ["B", "1,25", ""], ["007", "ND", "a; b"]]
TWO = [["well", "lead"], ["A", "<5"], ["B", "7"]]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "lab.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        table = rs.read_table(path, **options)
        assert table.index.tolist() == list(range(len(table)))
        return [table.columns.tolist(), *table.to_numpy().tolist()]

    return read


def written(rows, sep=",", end="\n", **options):
    out = io.StringIO()
    csv.writer(out, delimiter=sep, lineterminator=end, **options).writerows(rows)
    return out.getvalue()


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode(read, encoding, mark):
    for rows in (TWO, [["地点の名前", "鉛 µg/L"], ["東京一丁目", "≤0.5"], ["Köln", "3–5"]]):
        assert read((mark + written(rows, "\t")).encode(encoding)) == rows


@pytest.mark.parametrize(
    ("encoding", "name", "label", "reading"),
    [
        ("cp1252", "Lead µg/L", "A", "4.2 ± 0.1"),
        ("cp1252", "Lead µg", "A", "3–5"),
        ("cp1252", "Lead", "A", "–5"),
        ("cp1252", "Größe in m²", "München", "1"),
        ("cp1252", "Température °C", "Café", "1\xa0234"),
        ("cp1252", "Bly", "Tromsø", "1"),
        ("cp1252", "Chumbo", "São João", "1"),
        ("cp1252", "Plomb", "Crème à l’œuf", "1"),
        ("mac-roman", "Lead", "A", "≤0.5"),
        ("mac-roman", "Lead µg/L", "Köln", "≥5"),
        ("mac-roman", "Lead", "A", "3–5"),
        ("cp437", "Lead", "A", "≤0.5"),
        ("cp437", "Lead µg/L", "A", "4±1"),
        ("cp850", "Blei", "München Köln", "4±1"),
        ("cp1250", "Ołów", "Łódź", "3–5"),
        ("cp1251", "Свинец", "Скважина", "4±1"),
        ("cp1253", "Μόλυβδος", "Αθήνα", "1"),
        ("cp932", "鉛の濃度", "東京", "＜０．５"),
        ("cp932", "Lead", "A", "≦0.5"),
        ("gbk", "铅浓度", "北京", "≤0.5"),
        ("cp949", "납 농도", "서울", "≥0.5"),
    ],
)
def test_code_pages(read, encoding, name, label, reading):
    rows = [["site", name], [label, reading], ["B", "2"]]
    assert read(written(rows, ";").encode(encoding)) == rows


def test_an_ambiguous_code_page_is_named(read):
    data = "site,lead\nKöln,1\n".encode("mac-roman")
    with pytest.raises(ValueError, match=r"ambiguous.*'Köln' in mac-roman.*encoding="):
        read(data)
    assert read(data, encoding="mac-roman")[1] == ["Köln", "1"]


def test_one_late_symbol_settles_the_code_page(read):
    rows = [["id", "lead"], *([str(i), f"{i} ± 1"] for i in range(3000)), ["last", "≤5"]]
    assert read(written(rows).encode("mac-roman")) == rows


TITLES = [
    [],
    [["Lead in wells"]],
    [["Report, March 2024"], []],
    [["Client:", "Waterworks"], ["Batch", "12"], [], ["# in mg/L; dry weight"]],
]
FOOTERS = [[], [[], []], [[], ["ND = not detected"], ["End of report"]]]


@pytest.mark.parametrize("sep", ",;\t|")
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_layouts(read, sep, end):
    for title, footer, width, quoting in itertools.product(
        TITLES, FOOTERS, [0, 3, 5], [csv.QUOTE_MINIMAL, csv.QUOTE_ALL]
    ):
        rows = [*title, *ROWS[:2], [], *ROWS[2:], *footer]
        text = written([row + [""] * (width - len(row)) for row in rows], sep, end, quoting=quoting)
        assert read(text) == ROWS, text


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\nwell;lead\nA;<5\nB;7",
        '"sep=:"\r\nwell:lead\r\nA:<5\r\nB:7',
        'well , lead\n A, "<5"\n   \nB, 7\n\x1a',
        "well,lead\nA,<5,\nB,7,\n",
        "well,lead,\nA,<5\nB,7\n",
        ",well,lead\n,A,<5\n,B,7\n",
        '"Lead" in wells\nwell,lead\nA,<5\nB,7\n',
        "# wells, lead\nwell,lead\nA,<5\n# new probe\nB,7\n# end\n",
        "Report, March, 2024\nwell,lead\nA,<5\nB,7\n",
        "Report, March\nwell;lead\nA;<5\nB;7\n",
        "Date:,2024-03-05\n\nwell,lead\nA,<5\nB,7\n",
    ],
)
def test_the_same_as_a_clean_file(read, text):
    assert read(text) == TWO


@pytest.mark.parametrize(
    ("text", "options", "rows"),
    [
        ("lead\n0,5\n<1,25\n3\n", {}, [["lead"], ["0,5"], ["<1,25"], ["3"]]),
        ("lead\n0,5\n1,2\n", {}, [["lead"], ["0,5"], ["1,2"]]),
        ('Lead in wells\n\nlead\n"0,5"\nND\n', {}, [["lead"], ["0,5"], ["ND"]]),
        ("lead\n1\n2\nlost, broken\n", {}, [["lead"], ["1"], ["2"], ["lost, broken"]]),
        ("lead, mg/L\n0,5\n", {"sep": ";"}, [["lead, mg/L"], ["0,5"]]),
        ("well;lead, mg/L\nA;0,5\n", {}, [["well", "lead, mg/L"], ["A", "0,5"]]),
        ("Report\n\nlead\n1\n", {}, [["lead"], ["1"]]),
        ("lead\n1\n\nbelow detection limit\n", {}, [["lead"], ["1"], ["below detection limit"]]),
        ("a, b\nA, 1\n", {}, [["a", "b"], ["A", "1"]]),
        ("x1,2y\nA,1\n", {}, [["x1", "2y"], ["A", "1"]]),
        ("well\n\nA\nB\n", {}, [["well"], ["A"], ["B"]]),
        ("Client:;X\n\nlead\n1\n2\n3\n", {}, [["lead"], ["1"], ["2"], ["3"]]),
        ("x,y\n0,5\n1,2\n", {}, [["x", "y"], ["0", "5"], ["1", "2"]]),
        ("well,lead\n", {}, [["well", "lead"]]),
        ("well,U\nA,ND\nB,2\n", {}, [["well", "U"], ["A", "ND"], ["B", "2"]]),
        ('a,b\n1,"x\ny ""z"""\n', {}, [["a", "b"], ["1", 'x\ny "z"']]),
        ('"",lead\n1,5\n', {}, [["column 1", "lead"], ["1", "5"]]),
        ("#,lead\n#1,5\n# B,6\n", {}, [["#", "lead"], ["#1", "5"], ["# B", "6"]]),
        ("a,b\nA,1\n\nWell 2,\n", {}, [["a", "b"], ["A", "1"], ["Well 2", ""]]),
        ("a,b\nTotal,1\nTotal,2\n", {}, [["a", "b"], ["Total", "1"], ["Total", "2"]]),
        ("a,b\nA,1\nTotal,1\n", {"last_line": 2}, [["a", "b"], ["A", "1"]]),
        ("a,b\nA,1\nTotal,1\n", {"last_line": 3}, [["a", "b"], ["A", "1"], ["Total", "1"]]),
        ("A;1\nB;2\n", {"header_line": 0}, [["column 1", "column 2"], ["A", "1"], ["B", "2"]]),
        ("0,5\n1\n2\n", {"header_line": 0}, [["column 1"], ["0,5"], ["1"], ["2"]]),
        ('"x\nsite,2024\nA,1\n', {"header_line": 2}, [["site", "2024"], ["A", "1"]]),
        ("a,a\n1,2\n", {"header_line": 1}, [["a (column 1)", "a (column 2)"], ["1", "2"]]),
    ],
)
def test_tables(read, text, options, rows):
    assert read(text, **options) == rows


@pytest.mark.parametrize(
    ("content", "why"),
    [
        ("a,b\nA,1\n\nB,0,5\nC,2\n", "line 4 has 3 cell.*quote"),
        ("a,b,c\nA,1,x\nB,2\nC,3,y\n", "line 3 has 2 cell"),
        ("a,b,note\nA,0,5,\nB,1,2,\nC,3,\n", "line 2 has 4 cell"),
        ("a,b\nA,0,5\nB,1,2\n", "line 2 has 3 cell"),
        ("a;b, mg/L\nA;0,5\nB;1,2;x\n", "line 3 has 3 cell"),
        ("a,b,\nA,0,5\nB,1,\n", "line 2 has a cell in column 3"),
        ('a,b\n"x\ny",1\nB\nC,2\n', "line 4 has 1 cell"),
        ('a,b\nA,"1\nB,2\n', "line 2 has a quote"),
        ('a,b,c\nA,1,x\nB,2,"\nC,3,"\n', "line 3 has a quote"),
        ("well,lead,\nA,TNTC,diluted\nB,2,\nC,3,\n", "line 1 or line 2 may be the header"),
        ("<html><table><tr><td>1</td></tr></table></html>", "it is a web page"),
        ("A,1\nB,2\n", "line 1 may be the header or data.*header_line=0"),
        ("A,ND\nB,2\n", "line 1 may be the header or data"),
        ("ND\n2\n", "line 1 may be the header or data"),
        ("0,5\n1,5\n", "line 1 may be the header or data"),
        ("Client,Waterworks\n\nwell,lead\nA,1\n", "line 1 or line 3 may be the header"),
        ("well,lead\n,mg/L\nA,1\n", "row of units"),
        ("a,b\nA,1\nB,2\n\nc,d,e\nA,1,2\nB,3,4\n", "line 2 looks like data"),
        ("a,b\nA,1\nB,2\nTotal,3\n", "line 4 may be data or a footer.*last_line=3"),
        ("a,b\nA,1\nEnd of report,\n", "line 3 may be data or a footer"),
        ("a,a\n1,2\n", "name 'a' more than once"),
        ("lead, mg/L\n0,5\n1,2\n", "two cells or one number"),
        ("lead, mg/L\n0,5\n1,2\n\nEnd of report\n", "two cells or one number"),
        ("a,b\nNorth well one,1\n\nNorth well two,\n", "line 4 may be data or a footer"),
        ("x,2024\n1,2\n3,4\n", "line 2, '1,2', may be two cells"),
        ('a,b\nA,1\n\n"North well three,2\nC,3\n', "line 4 has a quote"),
        ("a,b;c\n1,2;3\n", "separator may be ',' or ';'"),
        ("", "no table"),
        (",,\n\n", "no table"),
        ("a,b\nA,≤1\n".encode() + b"Caf\xe9,2\n", "line 3 is not valid utf-8"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "damaged workbook"),
        (b"a,b\nA\0,1\nB,2\nC,3\nD,4\nE,5\nF,6\nG,7\nH,8\n", "line 2 holds the control"),
        (np.random.default_rng(0).bytes(5000), "binary"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_refused_file(read, content, why):
    with pytest.raises(ValueError, match=rf"^Cannot read .*lab\.csv': .*{why}"):
        read(content)


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"sep": ";;"}, "one character"),
        ({"encoding": "western"}, "unknown"),
        ({"encoding": "ascii"}, "line 2 is not valid ascii"),
        ({"header_line": -1}, "line number"),
        ({"header_line": 9}, "beyond"),
        ({"last_line": True}, "line number"),
    ],
)
def test_refused_option(read, options, why):
    with pytest.raises(ValueError, match=why):
        read("a,b\nA,≤1\n", **options)


def test_an_archive_that_is_no_workbook(read):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    with pytest.raises(ValueError, match="another kind of archive"):
        read(out.getvalue())


def test_size_limit(read):
    with pytest.raises(ValueError, match="limit of 20 MB"):
        read(b"1\n" * (10**7 + 1))
