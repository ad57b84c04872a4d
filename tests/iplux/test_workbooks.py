"""A workbook is read as a spreadsheet shows it, and what it hides is named."""

import re
import warnings
import zipfile

import openpyxl
import pytest

from iplux import InputError
from iplux.tables import read_table, reading, workbooks

ROWS = [["name", "min", "max"], ["coal", 50, 300], ["gas", 20, 200]]


@pytest.fixture
def sheet():
    sheet = openpyxl.Workbook().active
    for row in ROWS:
        sheet.append(row)
    return sheet


@pytest.fixture
def saved(sheet, tmp_path):
    def read(suffix=""):
        sheet.parent.save(tmp_path / "book.xlsx")
        return read_table(f"{tmp_path / 'book.xlsx'}{suffix}")

    return read


def test_a_formula_without_a_value_is_never_an_empty_cell(sheet, saved):
    sheet["B3"] = "=C3/10"
    with (
        pytest.warns(UserWarning, match="formula in B3"),
        pytest.raises(InputError, match=r"line 3.*formula"),
    ):
        saved().numbers("min", blank=0)


@pytest.mark.filterwarnings("ignore:.*formula")
@pytest.mark.parametrize(
    ("value", "stale", "text"), [(b"30", True, "30"), (b"0", False, "0"), (b"0", True, "=C2/10")]
)
def test_a_stored_value_counts_unless_it_is_a_writers_placeholder(sheet, tmp_path, value, stale, text):
    sheet["B2"], sheet.parent.calculation.fullCalcOnLoad = "=C2/10", stale
    sheet.parent.save(tmp_path / "a.xlsx")
    with zipfile.ZipFile(tmp_path / "a.xlsx") as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>%s</v>" % value, old.read(name)))
    assert read_table(tmp_path / "b.xlsx").text("min")[0] == text


def test_merged_cells_all_have_their_value_but_a_title_stays_one(sheet, saved):
    sheet.insert_rows(1)
    sheet["A1"] = "Our units"
    sheet.merge_cells("A1:C1")
    sheet.merge_cells("B3:B4")
    with pytest.warns(UserWarning, match="B3 counts for each"):
        assert saved().numbers("min", blank=0).tolist() == [50, 50]


@pytest.mark.parametrize(
    ("code", "text"), [('0"%"', "50%"), ("0\\%", "50%"), ("0.0%", "5000%"), ("0_%", "50")]
)
def test_a_percent_sign_scales_only_where_a_spreadsheet_does(sheet, saved, code, text):
    sheet["B2"].number_format = code
    assert saved().text("min")[0] == text


def test_a_unit_in_the_number_format_joins_the_heading(sheet, saved):
    sheet["C2"].number_format = sheet["C3"].number_format = '#,##0 "kW"'
    assert saved().header[2] == "max [kW]"
    sheet["C3"].number_format = '0 "MW"'
    with pytest.raises(InputError, match="formatted as MW and kW"):
        saved()


def test_what_is_hidden_scaled_or_an_error_is_named(sheet, saved):
    sheet.row_dimensions[3].hidden = sheet.column_dimensions["B"].hidden = True
    sheet["A2"], sheet["C2"].number_format = "#REF!", "#,##0,"
    with pytest.warns(UserWarning) as caught:
        assert saved().numbers("min").tolist() == [50, 20]
    said = " ".join(str(each.message) for each in caught)
    assert all(words in said for words in ("column B and row 3", "value in A2", "C2 shows thousands"))


def test_the_table_is_found_behind_notes_and_hidden_sheets(sheet, saved):
    notes, old = sheet.parent.create_sheet("notes", 0), sheet.parent.create_sheet("old", 1)
    notes["A1"], notes["A2"] = "Our units", "Exported on 2024-11-05"
    with warnings.catch_warnings(action="error"):
        assert saved().text("name") == ["coal", "gas"]
    for row in (ROWS[0], ["oil", 1, 2]):
        old.append(row)
    old.sheet_state = "hidden"
    with pytest.warns(UserWarning, match=r"not 'old' \(hidden\)"):
        assert saved().text("name") == ["coal", "gas"]
    assert saved("#OLD").text("name") == ["oil"]


@pytest.mark.parametrize(
    ("module", "limit"),
    [(workbooks, "MOST_CELLS"), (reading, "MOST_CELLS"), (reading, "MOST_COLUMNS")],
)
def test_a_table_beyond_a_limit_is_refused(saved, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 2)
    with pytest.raises(InputError, match="limit of 2 "):
        saved()
