import gzip

import pandas as pd
import pytest

from torchgb import InputError
from torchgb.io.tables import read_table, to_csv

TEXT = "NA,é,truth\n0.25,0.75,NA\n1,0,01\n"


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        gzip.compress(TEXT.encode(), mtime=0),
        TEXT.replace(",", "\t").encode(),
        TEXT.replace(",", ";").encode(),
        TEXT.replace(",", ", ").encode(),
        TEXT.replace("\n", ",\r\n").encode(),
        ("\n" + TEXT.replace("\n", "\n\n") + ",,").encode(),
    ],
)
def test_the_same_table_however_it_was_saved(tmp_path, content):
    (tmp_path / "t").write_bytes(content)
    table = read_table(tmp_path / "t", ["truth"])
    assert table.to_dict("list") == {"NA": [0.25, 1], "é": [0.75, 0], "truth": ["NA", "01"]}


def test_the_index_counts_lines(tmp_path):
    (tmp_path / "t").write_text("\na,b,c\n1,0,0\n\n0,1,0\n")
    assert read_table(tmp_path / "t").index.tolist() == [3, 5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (TEXT.encode("cp1252"), "UTF-8"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-9], "not readable"),
        (b"a,b\n1,0,0\n", "line 2 has 3 cells"),
        (b"a,b\n1,0\n1,0,0\n", "line 3"),
    ],
)
def test_unreadable_files_name_the_cause(tmp_path, content, message):
    (tmp_path / "t").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "t")


def test_names_are_not_written_as_formulas():
    table = pd.DataFrame({"@x": [-1.0, 2.0]}, pd.Index(["=1+1", "safe"], name="class"))
    assert to_csv(table) == b"class,'@x\n'=1+1,-1.0\nsafe,2.0\n"
