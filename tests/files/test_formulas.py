import re
import zipfile

import pytest

from satchel.offline.tables.files import FileError
from support.files import Reading, write

ROWS = [{"action": "ab"[n % 2], "propensity": 0.5, "reward": n % 2, "x": 1, "cost_usd": 0.5} for n in range(6)]
ZERO, NO_RESULT, EMPTY_TEXT = "><f>D2*2</f><v>0</v>", "><f>D2*2</f><v/>", 't="str"><f>TRIM(F2)</f><v></v>'


def workbook(folder, cells, is_stale=True):
    """`cells` has the XML that follows each cell's address. A stale workbook asks to be recalculated."""
    with zipfile.ZipFile(write(folder / "a.xlsx", ROWS)) as plain, zipfile.ZipFile(folder / "t.xlsx", "w") as out:
        for name in plain.namelist():
            part = plain.read(name).decode()
            for address, xml in cells.items():
                part = re.sub(f'<c r="{address}".*?</c>', f'<c r="{address}" {xml}</c>', part)
            out.writestr(name, part if is_stale else part.replace('fullCalcOnLoad="1"', ""))
    return Reading(folder / "t.xlsx")


@pytest.mark.parametrize("xml", [ZERO, NO_RESULT, 't="str"><f>D2*2</f>', '><f>IF(D2,"",2)</f><v/>'])
@pytest.mark.parametrize(("letter", "column"), list(zip("ABCDE", ROWS[0], strict=True)))
def test_a_formula_that_was_never_computed_is_named_in_any_column(xml, letter, column, tmp_path):
    with pytest.raises(FileError, match=f"row 3: has a formula with no stored result in the column {column};"):
        workbook(tmp_path, {f"{letter}3": xml, f"{letter}4": xml}).rounds()


def test_a_computed_zero_or_empty_text_is_read(tmp_path):
    assert workbook(tmp_path, {"E2": ZERO}, is_stale=False).rounds()[0].cost == {"usd": 0}
    mixed = workbook(tmp_path, {"E2": ZERO, "E3": "><f>D3*2</f><v>2</v>"})
    assert (mixed.rounds()[0].cost, "some formulas of cost_usd store 0" in mixed.said) == ({"usd": 0}, True)
    assert workbook(tmp_path, {"D2": EMPTY_TEXT}).rounds()[0].features == {}


def test_an_ignored_column_and_a_row_of_totals_need_no_results(tmp_path):
    assert len(workbook(tmp_path, {"D2": NO_RESULT}).rounds(ignored=["x"])) == 6
    reading = workbook(tmp_path, {"E7": "><f>SUM(E2:E6)</f><v>0</v>", "D7": NO_RESULT})
    assert len(reading.rounds()) == 5
    assert "row 7: holds formulas that sum up other rows" in reading.said


@pytest.mark.parametrize("form", ["csv", "xlsx"])
@pytest.mark.parametrize("column", ROWS[0])
def test_a_formulas_error_is_never_taken_for_data(form, column, tmp_path):
    reading = Reading(write(tmp_path / f"t.{form}", [ROWS[0] | {column: "#DIV/0!"}, *ROWS]), skip_bad=True)
    rounds = reading.rounds()
    assert f"{column}: #DIV/0! is the error of a spreadsheet's formula" in reading.said
    assert (len(rounds), rounds[0].features) == ((7, {}) if column == "x" else (6, {"x": 1}))


def test_a_failed_lookup_of_a_cost_is_named(tmp_path):
    reading = Reading(write(tmp_path / "t.xlsx", [*ROWS, ROWS[0] | {"cost_usd": "#N/A"}]))
    assert reading.rounds()[-1].cost == {}
    assert "line 8: cost_usd is #N/A, which counts as no cost" in reading.said
