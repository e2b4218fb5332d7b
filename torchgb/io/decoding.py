"""Turn bytes into text, block by block, in whichever encoding they turn out to have."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator

from torchgb.core.errors import InputError
from torchgb.io.dialect import Dialect

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1258), 874, 932, 949, 950)] + ["gbk"]


def decoded(source: str, blocks: Iterable[bytes], dialect: Dialect) -> Iterator[str]:
    """Yield text with "\\n" for line ends. The first block that is not ASCII settles a guess."""
    ends, lines = io.IncrementalNewlineDecoder(None, translate=True), 0
    decoder, encoding = None, dialect.encoding
    for number, block in enumerate(blocks):
        encoding = (None if number else _marked(block)) or encoding
        if not encoding and not block.isascii():
            encoding = _guess(source, block, dialect) or "utf-8"
        try:
            if encoding and not decoder:
                decoder = codecs.getincrementaldecoder(encoding)()
            text = decoder.decode(block, not block) if decoder else block.decode()
        except LookupError as error:
            raise InputError(
                f"--encoding {encoding} is unknown. Name one such as cp1250."
            ) from error
        except UnicodeError as error:
            line = lines + block.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"{source}, line {line} is not {str(encoding).upper()} text. Save the file as 'CSV "
                "UTF-8' or xlsx, or give its --encoding."
            ) from error
        if "\0" in text:
            raise InputError(f"{source} is not plain text. Save it as CSV, xlsx or Parquet.")
        text = ends.decode(text if number else text.lstrip("\ufeff"), not block).rstrip("\x1a")
        lines += text.count("\n")
        yield text


def _marked(start: bytes) -> str | None:
    """Return the encoding that a byte-order mark, or the pattern of zeros, shows."""
    marked = [name for mark, name in _MARKS.items() if start.startswith(mark)]
    even, odd = (start[at:400:2].count(0) for at in (0, 1))
    if not marked and max(even, odd) > len(start[:400]) / 4 and not min(even, odd):
        return "utf-16-le" if odd else "utf-16-be"
    return marked[0] if marked else None


def _guess(source: str, block: bytes, dialect: Dialect) -> str | None:
    """Return a code page, and warn of it, if the block is plainly not UTF-8."""
    try:
        codecs.getincrementaldecoder("utf-8")().decode(block + b"\n" * (len(block) < 2**16))
        return None
    except UnicodeDecodeError:
        # Some valid UTF-8 shows that the file is a mix, which no code page reads rightly.
        mixed = re.search(rb"\xc3[\x80-\xbf][\x20-\x7e]", block)
    guess = None if mixed or b"\0" in block else _code_page(block)
    if guess is not None:
        text = block.decode(guess)
        start = max(0, text.rfind("\n", 0, re.search(r"[^\x00-\x7f]|$", text).start()))  # type: ignore[union-attr]
        text = text[start : start + 1_000_000]
        told = f"{source} is not UTF-8, and was read as {guess}"
        example = re.search(r"\w*[^\x00-\x7f]+\w*", text)
        dialect.warnings.append(
            f"{told}, with names such as {example and example.group()!r}. If that looks wrong, "
            "give --encoding."
        )
        words = re.findall(r"[^\x00-\x7f]+\w*", text)
        dialect.hints.update(dict.fromkeys(words, f"{told}. If that is wrong, give --encoding."))
    return guess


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
