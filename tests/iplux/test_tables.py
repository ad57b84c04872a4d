import os

import numpy as np
import pandas as pd
import pytest

from iplux.tables import Table, files, read_table, write_files
from iplux_core.errors import InputError

CLEAN = "name,max,price\nMüller,1200,7.925\nB,80,0.5\n"


@pytest.fixture
def table_of(tmp_path):
    def read(content: str | bytes) -> Table:
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=|\n" + CLEAN.replace(",", "|"),
        CLEAN.replace("\n", ",,\n,,,,\n\n"),
        "Units, spring 2024\nDraft\nby us\n\n" + CLEAN,
        CLEAN.replace("max", " MAX [MW] "),
        CLEAN.replace("1200", '"1,200"'),
        CLEAN.replace("1200", "1 200"),
        "name;max;price\nMüller;1.200,0;7,925\nB;80;0,5\n",
        CLEAN.replace("\nB", "\n# a remark\nB"),
        f"```csv\n{CLEAN}```\n",
        CLEAN.replace("price\n", "price\n,-,-\n"),
        CLEAN.replace("1200", "１２００"),
        "Details,,Values\n" + CLEAN,
    ],
)
def test_dialects_read_like_the_clean_file(table_of, content):
    table = table_of(content)
    assert len(table.header) == 3
    assert table.text("name") == ["Müller", "B"]
    assert table.numbers("max").tolist() == [1200, 80]
    assert table.numbers("price").tolist() == [7.925, 0.5]


def test_a_code_page_is_assumed_aloud(table_of):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert table_of(CLEAN.encode("cp1252")).text("name")[0] == "Müller"


@pytest.mark.parametrize("title", ["", "Hourly load\n", "Hourly load, 2024\n\n"])
def test_one_column_keeps_its_decimal_commas(table_of, title):
    table = table_of(title + "total load\n1,5\n2,25\n3\n4,5\n")
    assert table.numbers("total load").tolist() == [1.5, 2.25, 3, 4.5]


def test_a_unit_that_only_a_title_gives_is_named(table_of):
    with pytest.warns(UserWarning, match="kWh in the title on line 1"):
        table_of("All values in kWh\n" + CLEAN)


def test_headings_may_be_numbers(table_of):
    table = table_of("Load by area\nPeriod,1,2\n1,985.5,1102\n2,970,1082.7\n")
    assert table.numbers("2").tolist() == [1102, 1082.7]


def test_rows_know_their_lines(table_of):
    assert table_of('title\nname,max\n\n"two\nlines",1\nB,2\n').lines == [4, 6]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name;max\nA;1.200\n", "line 2, column 'max': '1.200' could be 1200 or 1.2"),
        ("name;max\nA;0,5\nB;7.920\n", "line 3, column 'max': '7.920' could be"),
        ("name\tmax\nA\t1,200\n", "could be 1200 or 1.2"),
        ("name,max\n\nA,12 MW\n", "line 3, column 'max': '12 MW' is not a number"),
        ("name,max\nA,1_0\n", "not a number"),
        ("name,max\nA,NaN\n", "not a number"),
        ("name,max\nA,1e999\n", "not a finite number"),
        ("name,max\nA,1\nB,\n", "line 3.*empty"),
        ("name,max\nA,1,5\nB,2,5\nC,3,5\n", "line 2 has 3 cells, but the header on line 1 has 2"),
        ('name,max\nA,1\n"B,2\nC,3\n', "line 3 opens a quote"),
        ("name,Max,MAX\nA,1,2\n", "'Max' and 'MAX' mean the same"),
        ("name,maxx\nA,1\n", "Did you mean 'maxx'"),
        ("0.5\n0.7\n", "line 1 holds numbers"),
        ("name,max\n", "no table"),
        ("", "empty"),
        (b"PK\x03\x04", "workbook"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_what_cannot_be_used_is_named(table_of, content, message):
    with pytest.raises(InputError, match=message):
        table_of(content).numbers("max")


def test_nan_is_no_value_but_never_a_default(table_of):
    table = table_of("name,max\nA,\nB,n/a\n")
    assert table.numbers("max", blank=np.inf).tolist() == [np.inf, np.inf]
    with pytest.raises(InputError, match="line 3"):
        table.numbers("max", blank=0.0)


def test_a_file_beyond_the_limit_is_refused(tmp_path):
    path = tmp_path / "huge.csv"
    path.touch()
    os.truncate(path, files.SIZE_LIMIT + 1)
    with pytest.raises(InputError, match="limit of 200 MB"):
        read_table(path)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_writing_replaces_its_own_files_only(tmp_path):
    for name in ("notes.txt", "a.csv"):
        (tmp_path / name).write_text("old")
    frame = pd.DataFrame({"mw": [-1.5]}, index=pd.Index([7], name="bus"))
    write_files(tmp_path, {"a.csv": frame, "b.png": b"b", "c.png": lambda path: path.write_bytes(b"c")})
    assert contents(tmp_path) == {
        "notes.txt": b"old",
        "a.csv": b"bus,mw\r\n7,-1.5\r\n",
        "b.png": b"b",
        "c.png": b"c",
    }


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    frame = pd.DataFrame(
        {"=x": ["+1", " @a", "Müller", -3]}, index=pd.Index(["-a", "b", "c", "d"], name="name")
    )
    write_files(tmp_path, {"a.csv": frame})
    lines = (tmp_path / "a.csv").read_text("utf-8").splitlines()
    assert lines == ["\ufeffname,'=x", "'-a,'+1", "b,' @a", "c,Müller", "d,-3"]


def test_an_interrupted_write_leaves_nothing(tmp_path):
    def interrupt(path):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_files(tmp_path / "new" / "out", {"a.csv": b"new", "b.png": interrupt})
    assert not list(tmp_path.iterdir())


def test_a_failed_move_brings_the_old_files_back(tmp_path):
    for name in ("a.csv", "c.png"):
        (tmp_path / name).write_text("old")
    with pytest.raises(InputError, match="cannot write"):
        write_files(tmp_path, {"a.csv": b"new", "b.csv": b"new", "c.png": lambda path: None})
    assert contents(tmp_path) == {"a.csv": b"old", "c.png": b"old"}


def test_inputs_directories_and_link_targets_are_spared(tmp_path):
    source = tmp_path / "generators.csv"
    source.write_text("mine")
    (tmp_path / "folder.csv").mkdir()
    (tmp_path / "link.csv").symlink_to(source)
    with pytest.raises(InputError, match="would replace the input"):
        write_files(tmp_path, {"generators.csv": b""}, inputs=[source, "case118"])
    with pytest.raises(InputError, match="is a directory"):
        write_files(tmp_path, {"folder.csv": b""})
    with pytest.raises(InputError, match="it is a file"):
        write_files(source, {"a.csv": b""})
    write_files(tmp_path, {"link.csv": b"new"})
    assert source.read_text() == "mine"


def test_one_column_may_end_every_line_with_a_delimiter(tmp_path):
    (tmp_path / "one.csv").write_text("factor,\n0.5,\n0.75,\n")
    assert read_table(tmp_path / "one.csv").numbers("factor").tolist() == [0.5, 0.75]
