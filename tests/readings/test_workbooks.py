"""A workbook gives what its CSV export gives, or a clear error."""

import csv
import datetime
import zipfile
from contextlib import nullcontext

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from odf import opendocument, table, text

import pymc_randset as rs

KINDS = pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])
REPORT = [
    ["Lead in the wells of the north field", None, None],
    [None, None, None],
    ["Well", "Lead", "Depth"],
    ["A", "<0.5", 12],
    [None, None, None],
    ["B", 0.1 + 0.2, 7.25],
    ["Gdańsk", "3 to 5", None],
    ["D", 1.234, 1e-7],
]


def write_xlsx(path, sheets, style):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        if rows is REPORT:
            sheet.merge_cells("A1:C1")
        if style:
            sheet["A2"].number_format = f'"{style}"0.0'
    book.save(path)


def write_xls(path, sheets, style):
    book = xlwt.Workbook()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name, cell_overwrite_ok=True)
        for (row, column), cell in np.ndenumerate(np.array(rows, object, ndmin=2)):
            code = f'"{style}"0.0' if style else "D-MMM" if isinstance(cell, datetime.date) else ""
            if cell is not None:
                sheet.write(row, column, cell, xlwt.easyxf(num_format_str=code or "General"))
        if rows is REPORT:
            sheet.write_merge(0, 0, 0, 2, rows[0][0])
    book.save(path)


def write_ods(path, sheets, style):
    book = opendocument.OpenDocumentSpreadsheet()
    for name, rows in sheets.items():
        book.spreadsheet.addElement(sheet := table.Table(name=name))
        for cells in rows:
            sheet.addElement(row := table.TableRow())
            for cell in cells:
                options = {"valuetype": "string"} if cell is not None else {}
                if isinstance(cell, int | float):
                    options, cell = {"valuetype": "float", "value": cell}, f"{style}{cell}"
                elif isinstance(cell, datetime.date):
                    options = {"valuetype": "date", "datevalue": cell.isoformat()}
                elif cell == REPORT[0][0]:
                    options["numbercolumnsspanned"] = 3
                row.addElement(element := table.TableCell(**options))
                element.addElement(text.P(text="" if cell is None else str(cell)))
    book.save(str(path))


@pytest.fixture
def saved(tmp_path):
    def save(kind, style="", **sheets):
        path = tmp_path / f"lab.{kind}"
        {"xlsx": write_xlsx, "xls": write_xls, "ods": write_ods}[kind](path, sheets, style)
        return path

    return save


@KINDS
@pytest.mark.parametrize("options", [{}, {"header_line": 3, "last_line": 6}])
def test_a_report_is_its_export(kind, options, saved, tmp_path):
    with open(tmp_path / "lab.csv", "w", newline="", encoding="utf-8") as file:
        shown = [[f"{v:g}" if isinstance(v, float) else v for v in row] for row in REPORT]
        csv.writer(file).writerows(shown)
    found = rs.read_table(saved(kind, empty=[], results=REPORT), **options)
    pd.testing.assert_frame_equal(found, rs.read_table(tmp_path / "lab.csv", **options))
    assert found["Lead"].tolist()[:2] == ["<0.5", "0.3"]


@KINDS
def test_several_sheets_need_a_name(kind, saved):
    path = saved(kind, results=REPORT, blanks=[["Lead"], [0.5]])
    with pytest.raises(ValueError, match=r"\['results', 'blanks'\].*sheet="):
        rs.read_table(path)
    for sheet in ("blanks", 1):
        assert rs.read_table(path, sheet=sheet).to_dict("list") == {"Lead": ["0.5"]}
    with pytest.raises(ValueError, match="no sheet 'Blanks'"):
        rs.read_table(path, sheet="Blanks")


@KINDS
def test_a_range_that_became_a_date_is_refused(kind, saved):
    lead = rs.read_table(saved(kind, a=[["Lead"], [2], [datetime.date(2024, 3, 5)]]))["Lead"]
    with pytest.raises(ValueError, match=r"position 1.*looks like a date"):
        rs.as_intervals(lead)


@KINDS
@pytest.mark.parametrize("style", ["<", "less than ", "≦"])
def test_a_format_that_shows_a_limit_is_refused(kind, style, saved):
    with pytest.raises(ValueError, match="a limit would be read as an exact value"):
        rs.read_table(saved(kind, style, a=[["Lead"], [0.5]]))


def test_numbers_take_the_decimal_mark_of_the_typed_readings(saved):
    lead = rs.read_table(saved("xlsx", a=[["Lead"], ["<0,5"], [1.234]]))["Lead"]
    assert rs.as_intervals(lead, decimal=",")[1].tolist() == [0.5, 1.234]
    lead = rs.read_table(saved("xlsx", a=[["Lead"], ["<1,500"], [1.234]]))["Lead"]
    assert rs.as_intervals(lead, decimal=".")[1].tolist() == [1500, 1.234]
    with pytest.raises(ValueError, match="does not fit decimal"):
        rs.as_intervals(lead, decimal=",")


def test_a_stored_number_is_never_read_as_thousands(saved):
    lead = rs.read_table(saved("xlsx", a=[["Lead"], ["<1"], [2.125]]))["Lead"]
    with pytest.raises(ValueError, match=r"position 1.*Leave out decimal"):
        rs.as_intervals(lead, decimal=",")


def test_a_label_with_a_comma_changes_no_number(saved):
    lead = rs.read_table(saved("xlsx", a=[["Wells", "Lead"], ["1,2", 1.125]]))["Lead"]
    assert rs.as_intervals(lead, decimal=".")[1].tolist() == [1.125]
    with pytest.raises(ValueError, match="does not fit decimal"):
        rs.as_intervals(lead, decimal=",")


@pytest.mark.parametrize(
    ("code", "is_plain"),
    [
        ('0.0" U/L"', True),
        ('_(* #,##0.00_);[Red]\\(#,##0.00\\);_(* "-"??_);_(@_)', True),
        ("[<1]0.00;0.0E+00", True),
        ('0.0;-0.0;"n.d."', False),
        ('0"+"', False),
        ('0.0" UJ"', False),
        ('0.0" J"', False),
        ('0.0" J/kg"', True),
    ],
)
def test_only_formats_that_change_a_reading_are_refused(code, is_plain, saved):
    book = openpyxl.load_workbook(path := saved("xlsx", a=[["Lead"], [2]]))
    book.active["A2"].number_format = code
    book.save(path)
    with nullcontext() if is_plain else pytest.raises(ValueError, match="number format"):
        assert rs.read_table(path)["Lead"].tolist() == ["2"]


def test_a_fault_refuses_only_its_own_sheet(saved):
    sheets = {name: [["Lead"], [1], [2]] for name in ("plain", "limit", "formula", "error")}
    book = openpyxl.load_workbook(xlsx := saved("xlsx", **sheets))
    book["limit"]["A3"].number_format = book["plain"]["A1"].number_format = '"<"0.0'
    book["formula"]["A3"] = "=A2*10"
    book.save(xlsx)
    book = opendocument.load(ods := saved("ods", **sheets))
    _, limit, formula, error = book.getElementsByType(table.TableCell)[2::3]
    limit.firstChild.firstChild.data, error.firstChild.firstChild.data = "<2", "#DIV/0!"
    formula.parentNode.insertBefore(table.TableCell(formula="of:=[.A2]*10"), formula)
    book.save(str(ods))
    for path in (xlsx, ods):
        assert rs.read_table(path, sheet="plain")["Lead"].tolist() == ["1", "2"]
        for sheet, why in [("limit", "as an exact value"), ("formula", "no stored result")]:
            with pytest.raises(ValueError, match=f"sheet '{sheet}'.*3 .*{why}"):
                rs.read_table(path, sheet=sheet)
    with pytest.raises(ValueError, match="row 3 shows the error '#DIV/0!'"):
        rs.read_table(ods, sheet="error")


def test_a_workbook_that_is_huge_once_unpacked_is_refused(saved):
    with zipfile.ZipFile(path := saved("xlsx", a=REPORT), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings2.xml", bytes(101 * 10**6), compresslevel=1)
    with pytest.raises(ValueError, match="unpacks to over"):
        rs.read_table(path)


def test_cells_that_lie_far_apart_are_refused(saved, tmp_path):
    book = openpyxl.load_workbook(path := saved("xlsx", a=REPORT))
    book.active["XFD1048576"] = 1
    book.save(path)
    book = opendocument.load(repeated := saved("ods", a=[["Lead"], [1]]))
    book.getElementsByType(table.TableRow)[1].setAttribute("numberrowsrepeated", 10**6)
    book.getElementsByType(table.TableCell)[1].setAttribute("numbercolumnsrepeated", 10**4)
    book.save(str(repeated))
    for own in (path, repeated):
        with pytest.raises(ValueError, match="over the limit of 10,000,000 cells"):
            rs.read_table(own)
