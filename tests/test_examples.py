import runpy
from pathlib import Path

import pytest

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_the_example_runs_and_converges(path, capsys):
    assert runpy.run_path(str(path))["fit"].converged
    assert "lower" in capsys.readouterr().out
