"""Open a file or standard input, whatever its container and encoding."""

import codecs
import csv
import datetime
import gzip
import importlib
import io
import re
import sys
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import pandas as pd

from torchgb.core.errors import InputError, listing
from torchgb.io.dialect import Dialect

STDIN = Path("-")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1258), 874, 932, 949, 950)] + ["gbk"]


def source_of(path: Path) -> str:
    """Return what to call a file in a message."""
    return "standard input" if path == STDIN else str(path)


def open_source(path: Path, dialect: Dialect) -> str | pd.DataFrame:
    """Return delimited text with "\\n" for line ends, or a Parquet file's table."""
    source = source_of(path)
    content = sys.stdin.buffer.read() if path == STDIN else path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(
                f"{source} is not readable as gzip ({error}). Compress it again."
            ) from error
    if content.startswith(b"PAR1") and b"\0" in content:
        return _parquet(source, content)
    if content.startswith(b"PK\x03\x04"):
        return _workbook(source, content, dialect)
    text = _decode(source, content, dialect)
    if "\0" in text:
        raise InputError(f"{source} is not plain text. Save it as CSV, xlsx or Parquet.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decode(source: str, content: bytes, dialect: Dialect) -> str:
    marked = [name for mark, name in _MARKS.items() if content.startswith(mark)]
    even, odd = (content[start:400:2].count(0) for start in (0, 1))
    if not marked and max(even, odd) > len(content[:400]) / 4 and not min(even, odd):
        marked = ["utf-16-le" if odd else "utf-16-be"]
    encoding = marked[0] if marked else dialect.encoding or "utf-8"
    try:
        return content.decode(encoding)
    except LookupError as error:
        raise InputError(f"--encoding {encoding} is unknown. Name one such as cp1250.") from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        # Some valid UTF-8 shows that the file is a mix, which no code page reads rightly.
        mixed = re.search(rb"\xc3[\x80-\xbf][\x20-\x7e]", content) and encoding == "utf-8"
        guess = None if marked or dialect.encoding or mixed else _code_page(content)
        if guess is None or b"\0" in content:
            raise InputError(
                f"{source}, line {line} is not {encoding.upper()} text. Save the file as 'CSV "
                "UTF-8' or xlsx, or give its --encoding."
            ) from error
    text = content.decode(guess)
    words = list(dict.fromkeys(re.findall(r"[^\x00-\x7f]+\w*", text[:1_000_000])))
    told = f"{source} is not UTF-8, and was read as {guess}"
    example = re.search(r"\w*[^\x00-\x7f]+\w*", text)
    dialect.warnings.append(
        f"{told}, with names such as {example and example.group()!r}. If that looks wrong, give "
        "--encoding."
    )
    dialect.hints.update(dict.fromkeys(words, f"{told}. If that is wrong, give --encoding."))
    return text


def _code_page(content: bytes) -> str | None:
    """Guess a Windows code page. A few names say little, so the Western one wins any tie."""
    from charset_normalizer import from_bytes

    cells = dict.fromkeys(re.split(rb"[,;\t\r\n\"]", content))
    sample = b" ".join([cell for cell in cells if not cell.isascii()][:2000])
    chaos: dict[str, tuple[float, float]] = {}
    for match in from_bytes(sample, cp_isolation=_CODE_PAGES, threshold=0.5):
        chaos |= dict.fromkeys(match.could_be_from_charset, (match.chaos, -match.coherence))
    # In Western words accented letters are the few. Other scripts read as nothing but those.
    if not re.search(rb"[\xc0-\xff]{4}", sample) and chaos.get("cp1252", (1,))[0] < 0.2:
        chaos["cp1252"] = (-1, 0)
    for name in sorted(chaos, key=chaos.__getitem__) or ["cp1252"]:
        try:
            content.decode(name)
        except UnicodeDecodeError:
            continue
        return name
    return None


def import_extra(source: str, module: str, extra: str) -> Any:
    """Import an optional module that `source` needs, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{source} needs {module}. Run: pip install 'torchgb[{extra}]'") from error


def _parquet(source: str, content: bytes) -> pd.DataFrame:
    pyarrow = import_extra(source, "pyarrow", "parquet")
    try:
        table = pd.read_parquet(io.BytesIO(content))
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(
            f"{source} is not a whole Parquet file ({error}). Write it again."
        ) from error
    if isinstance(table.index, pd.RangeIndex) and table.index.name is None:
        return table
    names = [name or "" for name in table.index.names]
    return table.reset_index(names=names, allow_duplicates=True)


def _workbook(source: str, content: bytes, dialect: Dialect) -> str:
    """Write one sheet as text, so that it is laid out by the same rules as any table."""
    openpyxl = import_extra(source, "openpyxl", "xlsx")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of styles and other features that hold no data.
            book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, ValueError, SyntaxError, zlib.error) as error:
        raise InputError(
            f"{source} is not a whole xlsx workbook ({error}). Unpack it, or save it again."
        ) from error
    sheets = {
        sheet.title: sheet
        for sheet in book.worksheets
        if any(cell is not None for row in sheet.values for cell in row)
    }
    if len(sheets) > 1 and dialect.sheet not in sheets:
        raise InputError(f"{source} has the sheets {listing(sheets)}. Choose one with --sheet.")
    text = io.StringIO()
    for sheet in [sheets[dialect.sheet]] if len(sheets) > 1 else sheets.values():
        csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in sheet.values)
    return text.getvalue()


def _cell(value: Any) -> Any:
    whole_day = isinstance(value, datetime.datetime) and value.time() == datetime.time()
    return value.date() if whole_day else value
