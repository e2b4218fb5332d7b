"""An option, and a missing value, mean the same in every command."""

import collections
import json

import click
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from torchgb.cli.main import main

RNG, ROWS = np.random.default_rng(0), np.arange(240)
GOOD = RNG.random(240) < 0.6
NUMBERS = pd.DataFrame(RNG.integers(50, size=(240, 3)), columns=list("xyz"), dtype="Int64")


def votes(gaps):
    said = np.where(RNG.random(240) < np.where(GOOD, 0.9, 0.2), "pass", "fail")
    return pd.Series(said).mask(gaps)


GAPS = NUMBERS.assign(x=NUMBERS["x"].mask(ROWS % 11 == 0))
COMMANDS = {
    "quantify --label-column human": pd.DataFrame(
        {"judge": votes(ROWS < 0), "human": pd.Series(GOOD).map({True: "pass", False: "fail"})[:80]}
    ),
    "crowd": pd.DataFrame({name: votes(at == ROWS % 5) for at, name in enumerate("wxyz")}),
    "regress y~x+g --missing drop-rows --method laplace": GAPS.assign(g=votes(ROWS % 7 == 0)),
    "pca --missing drop-rows --replicates 50 --draws 50": GAPS,
    "deconvolve --subject id --columns x y --draws 10 --warmup 20 --max-thin 1": GAPS.assign(
        id=ROWS // 3
    ),
}


def commands(group=main):
    for command in group.commands.values():
        yield from commands(command) if isinstance(command, click.Group) else [command]


def run(command, path, *more):
    return CliRunner().invoke(main, [*command.split(), *more, str(path), "--json"])


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.split()[0])
def test_a_declared_missing_value_is_an_empty_cell(command, tmp_path):
    def report(mark, *more):
        COMMANDS[command].to_csv(tmp_path / "t.csv", index=False, na_rep=mark)
        result = run(command, tmp_path / "t.csv", *more)
        assert result.exit_code == 0, result.stderr
        return {key: json.loads(result.stdout)[key] for key in ("summary", "notes")}

    blank = report("")
    for mark in "NA", "-999":
        assert report(mark, "--na-value", "unused", "--na-value", mark) == blank


def test_labels_that_r_wrote_as_na_are_refused_with_the_remedy(tmp_path):
    command = next(iter(COMMANDS))
    COMMANDS[command].to_csv(tmp_path / "t.csv", index=False, na_rep="NA")
    result = run(command, tmp_path / "t.csv")
    assert result.exit_code == 2 and "--na-value 'NA'" in result.stderr


@pytest.mark.parametrize("mark", ["NA", "none", "?"])
def test_only_a_column_of_names_is_said_to_keep_such_a_word(mark, tmp_path):
    command = next(command for command in COMMANDS if command.startswith("regress"))
    COMMANDS[command].to_csv(tmp_path / "t.csv", index=False, na_rep=mark)
    notes = [n for n in json.loads(run(command, tmp_path / "t.csv").stdout)["notes"] if "name" in n]
    assert len(notes) == 1 and f"column 'g', {mark!r} is read as a name" in notes[0]


def test_every_option_is_explained_and_takes_one_kind_of_value():
    kinds = collections.defaultdict(set)
    for option in (own for command in commands() for own in command.params):
        if isinstance(option, click.Option):
            assert option.help, option.opts
            kinds[option.opts[0]].add((option.type.name, (option.metavar or "").rstrip(".")))
    # Each method has a prior of its own kind.
    assert [name for name, own in kinds.items() if len(own) > 1] == ["--prior"]
