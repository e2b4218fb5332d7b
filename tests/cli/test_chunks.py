"""Reading in chunks gives what reading whole gives."""

import gzip
import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import torchgb
from tests import runs
from torchgb.cli import quantify_chunks
from torchgb.cli.main import main
from torchgb.io.tables import read_chunks, read_table
from torchgb.methods.quantification.data.chunks import Tally

pytestmark = pytest.mark.filterwarnings("ignore::torchgb.FitWarning")
TABLE = runs.PREDICTIONS.round(2).assign(id=np.arange(240) + 7, region=runs.REGION % 3)
TABLE = TABLE.assign(age=runs.REGION / 4, weight=1 + runs.REGION % 2).sort_values("region")
NAMES = TABLE.assign(guess=runs.PREDICTIONS.idxmax(axis=1)).sort_values("guess")
PLAIN = TABLE[["id", "a", "b", "NA"]]
MIXED = pd.concat([PLAIN[:120], NAMES.loc[PLAIN.index[120:], ["id", "guess"]]])
LABELED = "--labeled known.csv --label-column truth"
FILES = {
    "all.csv": TABLE.to_csv(index=False).replace("\n", "\n\n", 150).encode(),
    "known.csv": runs.LABELED.assign(age=runs.REGION[:60] / 4).to_csv(index=False).encode(),
    "plain.csv": PLAIN.to_csv(index=False).encode(),
    "german.gz": gzip.compress(PLAIN.to_csv(sep=";", decimal=",").encode("utf-16")),
    "table.parquet": PLAIN.set_index("id").to_parquet(),
    "reversed.csv": PLAIN[::-1].to_csv(index=False).encode(),
    "names.csv": NAMES[["guess"]].to_csv(index=False).encode(),
    "mixed.csv": MIXED.to_csv(index=False).encode(),
    "map.csv": b"name,class\nNA,\nb,x\na,y\n",
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, content in FILES.items():
        (tmp_path / name).write_bytes(content)

    def invoke(words, chunk):
        sizes, of = [], Tally.of
        with monkeypatch.context() as patch:
            patch.setattr(quantify_chunks, "CHUNK", chunk)
            patch.setattr(Tally, "of", lambda i, h: sizes.append(len(i.unlabeled[0])) or of(i, h))
            words = f"quantify {words} --draws 10 --warmup 30 --json".split()
            return CliRunner().invoke(main, words, input=FILES["plain.csv"]), sizes

    return invoke


def without(*columns):
    return " ".join(f"--ignore-column {name}" for name in columns)


@pytest.mark.parametrize(
    ("words", "streams"),
    [
        (f"all.csv {LABELED} --by region --weights weight {without('age')}", True),
        (f"all.csv {LABELED} --covariate age --where region=2 {without('weight')}", True),
        (f"german.gz {LABELED} {without('age')}", True),
        (f"- table.parquet {LABELED} --labeled known.csv {without('age')}", True),
        ("names.csv", True),
        ("names.csv --class-map map.csv", True),
        (f"- reversed.csv {LABELED} --labeled known.csv {without('age')}", False),
        ("mixed.csv", False),
    ],
)
def test_the_command_says_the_same(run, words, streams):
    (whole, _), (chunked, sizes) = run(words, 2**22), run(words, 300 if "names" in words else 1500)
    assert whole.exit_code == chunked.exit_code == 0, chunked.output
    expected, found = json.loads(whole.stdout), json.loads(chunked.stdout)
    assert found["info"].pop("loss", 0) == pytest.approx(expected["info"].pop("loss", 0))
    assert found == expected
    assert (len(sizes) > 1 and max(sizes) < 200) == streams


@pytest.mark.parametrize("line", [b"9,0.5,x,0.5", b"9,0.5,0.2,0.3,4", b"9,0.5,0.9,0.5"])
def test_a_late_fault_is_named_by_its_line(run, tmp_path, line):
    lines = FILES["plain.csv"].splitlines()[:40]
    for at in range(30, 36):  # Wherever it falls in its chunk.
        (tmp_path / "bad.csv").write_bytes(b"\n".join([*lines[:at], line, *lines[at:]]))
        result = run("bad.csv", 100)[0]
        assert result.exit_code == 2 and f"line {at + 1}" in result.stderr, result.output


@given(
    cells=st.lists(st.sampled_from(["a", "x,y", 'say "no"', "two\nlines", "Zoë"]), min_size=30),
    size=st.integers(150, 400),
    form=st.sampled_from([("utf-8", "\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]),
)
def test_chunks_join_to_the_whole_table(cells, size, form, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / "table.csv"
    table = pd.DataFrame({"name": ["a"] * 40 + cells, "x": 0.5, "y": range(40 + len(cells))})
    path.write_bytes(table.to_csv(index=False).replace("\n", form[1]).encode(form[0]))
    chunks = list(read_chunks(path, size=size))
    pd.testing.assert_frame_equal(pd.concat(chunks, ignore_index=True), table)
    assert read_table(path).reset_index(drop=True).equals(table)


def test_memory_does_not_grow_with_the_chunks():
    def peak(count):
        tracemalloc.start()
        runs.quantify(pd.concat([runs.PREDICTIONS] * 50).copy() for _ in range(count))
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    for count in (3, 20):  # The first fit of each size may compile its density.
        peak(count)
    assert peak(20)[0] < 1.5 * peak(3)[0]


def test_chunks_that_disagree_are_refused():
    first = runs.PREDICTIONS
    for said, unlabeled, options in [
        ("Give all chunks", iter([first, first.assign(c=0.0)]), {}),
        ("ran out of chunks", {"x": iter([first]), "y": iter([first, first])}, {}),
        ("must name their columns", iter([first]), {"by": runs.REGION}),
        ("List the edges", iter([runs.SHARES[:, 0]]), {"bins": 3}),
        ("no rows", iter([first[:0]]), {}),
    ]:
        with pytest.raises(torchgb.InputError, match=said):
            torchgb.quantify(unlabeled, **options)
