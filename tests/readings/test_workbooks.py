"""A workbook gives what its CSV export gives, or a clear error."""

import csv
import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from odf import number, opendocument, table, text
from odf import style as styles
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from openpyxl.formatting.rule import Rule
from openpyxl.styles.differential import DifferentialStyle
from openpyxl.styles.numbers import NumberFormat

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
def test_a_format_that_shows_a_limit_gives_that_limit(kind, style, saved):
    lead = rs.read_table(saved(kind, style, a=[["Lead"], [0.5]]))["Lead"]
    assert np.ravel(rs.as_intervals(lead)).tolist() == [-np.inf, 0.5]


def test_numbers_take_the_decimal_mark_of_the_typed_readings(saved):
    lead = rs.read_table(saved("xlsx", a=[["Lead"], ["<0,5"], [1.234]]))["Lead"]
    assert rs.as_intervals(lead, decimal=",")[1].tolist() == [0.5, 1.234]
    with pytest.raises(ValueError, match="does not fit decimal"):
        rs.as_intervals(lead.tolist()[1:], decimal=".")
    lead = rs.read_table(saved("xlsx", a=[["Lead"], ["<1,500"], [1.234]]))["Lead"]
    assert rs.as_intervals(lead, decimal=".")[1].tolist() == [1500, 1.234]
    assert rs.as_intervals(lead, decimal=",")[1].tolist() == [1.5, 1.234]


def test_points_between_thousands_show_that_the_mark_is_a_comma(saved):
    lead = rs.read_table(saved("xlsx", a=[["Lead"], [">2.000.000"], [234.567]]))["Lead"]
    assert rs.as_intervals(lead, decimal=",")[0].tolist() == [2e6, 234.567]


def test_a_stored_number_is_never_read_as_thousands(saved):
    lead = rs.read_table(saved("xlsx", a=[["Lead"], ["<1"], [2.125]]))["Lead"]
    with pytest.raises(ValueError, match=r"position 1.*Leave out decimal"):
        rs.as_intervals(lead, decimal=",")


def test_a_label_with_a_comma_changes_no_number(saved):
    lead = rs.read_table(saved("xlsx", a=[["Wells", "Lead"], ["1,2", 1.125]]))["Lead"]
    assert rs.as_intervals(lead, decimal=".")[1].tolist() == [1.125]
    assert rs.as_intervals(lead, decimal=",")[1].tolist() == [1.125]


ACCOUNTS = '_(* #,##0.00_);[Red]\\(#,##0.00\\);_(* "-"??_);_(@_)'


@pytest.mark.parametrize(
    ("code", "cell", "shown"),
    [
        (ACCOUNTS, -2.125, "-2.125"),
        (ACCOUNTS, 0, "-"),
        ("0.00;-0.00;;@", 0, ""),
        ('0,"000"', 250400, "250.4…000"),
        ('0.000" mg"', 1.234, "1.2340 mg"),
        ("[<1]0.00;0.0E+00", 2, "2"),
        ("# ?/?", 2.5, "2.5"),
        ('0.0" U/L"', 2, "2 U/L"),
        ('0.0;-0.0;"n.d."', 0, "n.d."),
        ('0.0;-0.0;"n.d."', -2, "-2"),
        ('0.0;"<"0.0', -0.5, "<0.5"),
        ('[<0.5]"<0.5";0.0', 0.2, "<0.5"),
        ('[<0.5]"<0.5";0.0', 0.7, "0.7"),
        ('[>=100]">"0;[<1]"<"0.0;0', 100, ">100"),
        ("[$<-409]0.0", 2, "<2"),
        ('"<"@', "0.5", "<0.5"),
        ('0;-0;0;@" U"', "0.5", "0.5 U"),
        ('"<"0.0', "ND", "ND"),
        ('0"-"0', 35, "35-…"),
        ('0"."0', 5, "5.…"),
        ('"("0.0")"', 0.5, "(0.5)"),
        ('[<-2.5]"<"0.0;0.0', -3, "<-3"),
        ("#.##", 0, ""),
        ("-0", 850, "-850"),
        ("0,", 1250000, "1250"),
        ("0%", 0.12, "12%"),
        ('0"%"', 12, "12%"),
    ],
)
def test_a_format_adds_its_words_and_scale_but_does_not_round(code, cell, shown, saved):
    rows = [["Well", "Lead"], ["A", 1], ["B", cell]]
    book = openpyxl.load_workbook(xlsx := saved("xlsx", a=rows))
    book.active["B3"].number_format = code
    book.save(xlsx)
    sheet = (book := xlwt.Workbook()).add_sheet("a")
    for (row, column), value in np.ndenumerate(np.array(rows, object)):
        sheet.write(
            row, column, value, xlwt.easyxf(num_format_str=code if row * column > 1 else "")
        )
    book.save(xls := xlsx.with_suffix(".xls"))
    for path in (xlsx, xls):
        assert rs.read_table(path)["Lead"].tolist() == ["1", shown]


def test_the_number_styles_of_an_ods_file_keep_the_stored_digits(saved):
    book = opendocument.load(path := saved("ods", a=[["Lead"], [0.004], [2500000], [0.126]]))
    limit, millions = number.NumberStyle(name="N1"), number.NumberStyle(name="N2")
    limit.addElement(number.Text(text="<"))
    limit.addElement(number.Number(decimalplaces=2))
    millions.addElement(number.Number(decimalplaces=0, displayfactor=1000000))
    cells = book.getElementsByType(table.TableCell)[1:]
    for cell, own in zip(cells, [limit, millions], strict=False):
        name = own.getAttribute("name")
        book.styles.addElement(own)
        book.styles.addElement(
            styles.Style(name=f"c{name}", family="table-cell", datastylename=name)
        )
        cell.setAttribute("stylename", f"c{name}")
    for cell, shown in zip(cells, ["<0.00", "3", "0.13"], strict=True):
        cell.firstChild.firstChild.data = shown
    book.save(str(path))
    assert rs.read_table(path)["Lead"].tolist() == ["<0.004", "2.5", "0.126"]


def test_raised_digits_stay_raised_and_a_merged_flag_marks_all_its_rows(saved):
    rows = [["Well", "Life", "Flag"], ["A", 4, "<"], ["B", 5, None], ["C", 6, None]]
    book = openpyxl.load_workbook(xlsx := saved("xlsx", a=rows))
    book.active["B4"] = CellRichText(">10", TextBlock(InlineFont(vertAlign="superscript"), "7"))
    book.active.merge_cells("C2:C3")
    book.save(xlsx)

    sheet = (book := xlwt.Workbook()).add_sheet("a", cell_overwrite_ok=True)
    for (row, column), value in np.ndenumerate(np.array(rows, object)):
        sheet.write(row, column, value)
    sheet.write_rich_text(3, 1, [">10", ("7", xlwt.easyfont("escapement superscript"))])
    sheet.write_merge(1, 2, 2, 2, "<")
    book.save(xls := xlsx.with_suffix(".xls"))

    book = opendocument.load(ods := saved("ods", a=[*rows[:3], ["C", ">10", None]]))
    book.automaticstyles.addElement(raised := styles.Style(name="T1", family="text"))
    raised.addElement(styles.TextProperties(textposition="super 58%"))
    cells = book.getElementsByType(table.TableCell)
    cells[10].firstChild.addElement(text.Span(stylename="T1", text="7"))
    cells[5].setAttribute("numberrowsspanned", 2)
    book.save(str(ods))
    for path in (xlsx, xls, ods):
        found = rs.read_table(path)[["Life", "Flag"]].to_numpy().tolist()
        assert found == [["4", "<"], ["5", "<"], [">10⁷", ""]]


def test_typed_thousands_beside_a_decimal_comma(saved):
    lead = rs.read_table(saved("xlsx", a=[["Lead"], ["<0,5"], ["1.250"], [1.125]]))["Lead"]
    assert rs.as_intervals(lead.tolist(), decimal=",")[1].tolist() == [0.5, 1250, 1.125]


def test_a_comma_from_another_workbook_makes_no_thousands_of_a_stored_number(saved):
    tables = [rs.read_table(saved("xlsx", a=[["Lead"], [cell]])) for cell in ("<0,5", 1.234)]
    with pytest.raises(ValueError, match=r"position 1.*Leave out decimal"):
        rs.as_intervals(pd.concat(tables, ignore_index=True)["Lead"], decimal=",")


@pytest.mark.parametrize("struck", ["12", "ND "])
def test_a_correction_does_not_join_what_it_strikes_out(struck, saved):
    book = openpyxl.load_workbook(path := saved("xlsx", a=[["Lead"], [1], [2]]))
    book.active["A3"] = CellRichText(TextBlock(InlineFont(strike=True), struck), "15")
    book.save(path)
    with pytest.raises(ValueError, match="position 1"):
        rs.as_intervals(rs.read_table(path)["Lead"])


def test_an_underlined_sign_includes_its_end_and_a_merged_number_warns(saved):
    book = openpyxl.load_workbook(path := saved("xlsx", a=[["n", "LOD"], [1, 0.5], [2, None]]))
    book.active["A3"] = CellRichText(TextBlock(InlineFont(u="single"), "<"), "5")
    book.active.merge_cells("B2:B3")
    book.active["B2"].number_format = '0.0" mg"'
    book.save(path)
    with pytest.warns(rs.RandomSetWarning, match="0.5 is merged over rows 2 to 3"):
        assert rs.read_table(path)["n"].tolist() == ["1", "≤5"]


def test_a_formula_that_libreoffice_may_have_stored_as_zero_is_refused(saved):
    book = xlwt.Workbook()
    book.add_sheet("plain").write(0, 0, "Zinc")
    (sheet := book.add_sheet("a")).write(0, 0, "Lead")
    sheet.write(1, 0, xlwt.Formula('"<0.5"'), xlwt.easyxf(num_format_str="0.00"))
    book.save(path := saved("xls", a=REPORT))
    # xlwt stores an empty text as the result, and LibreOffice the number 0.
    data = path.read_bytes().replace(b"\x03\x00\x00\x00\x00\x00\xff\xff", bytes(8))
    path.write_bytes(data)
    assert rs.read_table(path, sheet="a")["Lead"].tolist() == ["0"]
    path.write_bytes(data + b"Microsoft Excel 97-Tabelle".ljust(512))
    with pytest.raises(ValueError, match="sheet 'a', the formula in cell A2 is stored as 0"):
        rs.read_table(path, sheet="a")


@KINDS
def test_settings_above_a_table_with_a_margin(kind, saved):
    rows = [[None, "Client:", "Acme"], [None] * 3, [None, "Well", "Lead"], [None, "A", 1]]
    assert rs.read_table(saved(kind, a=rows)).to_dict("list") == {"Well": ["A"], "Lead": ["1"]}


def test_a_conditional_format_that_adds_a_sign_is_refused(saved):
    book = openpyxl.load_workbook(path := saved("xlsx", a=[["Lead"], [0.5]], b=[["Zinc"], [2]]))
    style = DifferentialStyle(numFmt=NumberFormat(200, '"<"0.0'))
    book.active.conditional_formatting.add("A2", Rule("expression", formula=["A2<1"], dxf=style))
    book.save(path)
    with pytest.raises(ValueError, match="delete that conditional format"):
        rs.read_table(path, sheet="a")
    assert rs.read_table(path, sheet="b")["Zinc"].tolist() == ["2"]


def test_a_formula_with_no_result_refuses_only_its_own_sheet(saved):
    sheets = {name: [["Lead"], [1], [2]] for name in ("plain", "formula", "error")}
    book = openpyxl.load_workbook(xlsx := saved("xlsx", **sheets))
    book["formula"]["A3"], book["error"]["A3"] = "=A2*10", "#DIV/0!"
    book.save(xlsx)
    book = opendocument.load(ods := saved("ods", **sheets))
    _, formula, error = book.getElementsByType(table.TableCell)[2::3]
    error.firstChild.firstChild.data = "#DIV/0!"
    formula.parentNode.insertBefore(table.TableCell(formula="of:=[.A2]*10"), formula)
    book.save(str(ods))
    for path in (xlsx, ods):
        assert rs.read_table(path, sheet="plain")["Lead"].tolist() == ["1", "2"]
        assert rs.read_table(path, sheet="error")["Lead"].tolist() == ["1", "#DIV/0!"]
        with pytest.raises(ValueError, match=r"sheet 'formula'.*3 has no stored result"):
            rs.read_table(path, sheet="formula")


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
