"""Run the pages in docs/tutorials, and put their real output and pictures into them.

A `text` block gets what the code block before it prints. A picture is looked for, by its name,
among the files that the page has written. With --check, the pages are only run.
"""

import argparse
import contextlib
import io
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

PAGES = Path(__file__).parents[1] / "docs" / "tutorials"


def run(page: Path, folder: Path) -> str:
    """Return the page with fresh output. Its code works in `folder`."""
    names: dict[str, Any] = {}
    printed = ""

    def block(match: re.Match) -> str:
        nonlocal printed
        language, code = match.groups()
        if language == "text":
            return f"```text\n{printed}```"
        if language == "sh":
            words = [sys.executable, "-m", *shlex.split(code)]
            printed = subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True).stdout
        else:
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(code, names)
            printed = output.getvalue()
        printed = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
        return match.group()

    with contextlib.chdir(folder):
        return re.sub(r"^```(\w+)\n(.*?)^```", block, page.read_text(), flags=re.S | re.M)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=sorted(PAGES.glob("*.md")))
    parser.add_argument("--check", action="store_true")
    options = parser.parse_args()
    for page in options.pages:
        with tempfile.TemporaryDirectory() as folder:
            text = run(page.resolve(), Path(folder))
            pictures = re.findall(r"!\[.*\]\((.*)\)", text)
            found = [next(Path(folder).rglob(name)) for name in pictures]
            if not options.check:
                page.write_text(text)
                for picture in found:
                    shutil.copy(picture, page.parent)
        print(page.name, "ran", flush=True)


if __name__ == "__main__":
    main()
