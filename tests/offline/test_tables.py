"""A log as people save it gives the clean file's rounds, or a message that names the cause."""

import gzip

import pytest

from satchel.offline.logs.faults import RowFaults
from satchel.offline.logs.named_fields import ColumnNames
from satchel.offline.logs.reader import Log
from satchel.offline.tables.files import FileError, InputFile
from support.files import Reading

CLEAN = """\
city,size,action,propensity,reward,cost_usd
Zürich,1.5,a,0.25,1,0.5
"Nîmes, Gard",,b,0.5,0,
Köln,1200.25,a,0.125,0.75,2
"""
SEMICOLONS = CLEAN.replace(",", ";").replace("; Gard", ", Gard").replace(".", ",")
ROUNDS = [
    ({"city": "Zürich", "size": 1.5}, "a", 0.25, 1, {"usd": 0.5}),
    ({"city": "Nîmes, Gard"}, "b", 0.5, 0, {}),
    ({"city": "Köln", "size": 1200.25}, "a", 0.125, 0.75, {"usd": 2}),
]


def read(tmp_path, content, skip_bad=False, messages=None, **options):
    (path := tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    source = InputFile(path, **options)
    log = Log(source, ColumnNames(), RowFaults(source, skip_bad, ([] if messages is None else messages).append))
    return [(r.features, r.action, r.propensity, r.reward, r.cost) for r in log.rounds()]


def indexed(name):
    return "".join(f"{n - 1 if n else name},{line}\n" for n, line in enumerate(CLEAN.splitlines()))


VARIANTS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "semicolons and decimal commas": SEMICOLONS,
    "grouped thousands": SEMICOLONS.replace("1200,25", "1.200,25"),
    "a separator line": f"sep=;\n{SEMICOLONS}",
    "tabs": CLEAN.replace(",", "\t").replace("\t Gard", ", Gard"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,,,,\n"),
    "a title": f"Reward log, March\n\n{CLEAN}",
    "a padded title": f"Reward,,,,,\n{CLEAN}",
    "other case and spaces": CLEAN.replace(
        "action,propensity,reward,cost_", " ACTION , Propensity Score,Reward ,Cost "
    ),
    "an unnamed index": indexed(""),
    "pandas's index": indexed("Unnamed: 0"),
    "NA": CLEAN.replace(",,b,0.5,0,", ",NA,b,0.5,0,#N/A"),
    "percentages and money": CLEAN.replace("0.25,1,0.5", "25%,TRUE,$0.50"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "two files joined": CLEAN.replace("Köln", f"{CLEAN.splitlines()[0]}\nKöln"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_file_as_people_save_it(variant, tmp_path):
    assert read(tmp_path, VARIANTS[variant]) == ROUNDS


def test_a_code_page_must_be_named(tmp_path):
    with pytest.raises(FileError, match=r"line 2 is not UTF-8 text.*--encoding cp1252"):
        read(tmp_path, CLEAN.encode("cp1252"))
    assert read(tmp_path, CLEAN.encode("cp1252"), encoding="cp1252") == ROUNDS


def test_a_number_that_could_be_two_is_not_guessed(tmp_path):
    content, messages = "action\tpropensity\treward\na\t1\t1,250\n", []
    with pytest.raises(FileError):
        read(tmp_path, content, messages=messages)
    assert "line 2: reward: '1,250' could be 1250 or 1.25; name the mark with --decimal" in messages[0]
    assert [read(tmp_path, content, decimal=separator)[0][3] for separator in ".,"] == [1250, 1.25]


UNREADABLE = {
    "is empty": "",
    "holds no rounds": CLEAN.splitlines()[0],
    "unknown column 'reward'; did you mean 'rewrad'.*--reward": CLEAN.replace("reward", "rewrad"),
    "two columns are named 'city'": CLEAN.replace("size", "City"),
    "is a workbook": b"PK\x03\x04....",
    "cut short": gzip.compress(CLEAN.encode())[:-9],
    "line 4: a quote is opened": CLEAN.replace("Köln", '"Köln') + "x,1,a,1,1,1\n" * 200,
    "line 1 is longer than": "a" * (5 << 20),
    "one round a line": '[{"action": "a"}]',
}


@pytest.mark.parametrize("cause", UNREADABLE)
def test_a_file_that_cannot_be_read_is_named(cause, tmp_path):
    with pytest.raises(FileError, match=cause):
        read(tmp_path, UNREADABLE[cause])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("x,1,a,0,1,1", "the propensity is 0, and must be above 0 and at most 1"),
        ("x,1,a,1.5,1,1", "the propensity is 1.5"),
        ("x,1,a,,1,1", "the propensity is missing"),
        ("x,1,a,0.5,much,1", "reward: 'much' is not a number"),
        ("x,1,,0.5,1,1", "the action is missing"),
        ("x,1,a,0.5,1,-1", "the cost in usd is negative"),
        ("x,1,5,a,0.5,1,1", "has 7 cells, and the header has 6"),
    ],
)
def test_a_bad_row_is_named_by_its_line_and_left_out_only_when_asked(row, cause, tmp_path):
    content, messages = f"Title\n\n{CLEAN}{row}\n", []
    with pytest.raises(FileError, match="1 of 4 rows is bad"):
        read(tmp_path, content)
    assert read(tmp_path, content, skip_bad=True, messages=messages) == ROUNDS
    assert f"log.csv, line 7: {cause}" in messages[0]
    assert messages[1] == "Left out 1 of 4 rows as bad."


def test_a_comment_above_json_lines_is_named(tmp_path):
    content, messages = "# March\n" + '{"action": "a", "propensity": 1, "reward": 1}\n' * 2, []
    assert len(read(tmp_path, content, skip_bad=True, messages=messages)) == 2
    assert "line 1: is not JSON" in messages[0]


def test_a_stray_word_among_a_features_numbers_is_named(tmp_path):
    reading = Reading(tmp_path / "log.csv")
    reading.source.path.write_text(CLEAN + "x,1,a,1,1,1\n" * 20 + "x,about 3,a,1,1,1\n")
    assert reading.rounds()[-1].features["size"] == "about 3"
    assert "size holds numbers, but 'about 3' is taken as text" in reading.said
