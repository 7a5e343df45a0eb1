"""The one place where a file's bytes become text."""

import codecs
import gzip
import io
import os
import re
import sys
import warnings
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import charset_normalizer

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, InputWarning

_STANDARD_INPUT = Path("stdin")  # Known by identity. Windows has no file that stands for it.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    "cp1252",
    "cp1251",
    "cp1250",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp932",
    "gb18030",
    "cp949",
    "cp950",
    "mac_roman",
    "cp850",
)


def path_of(source: str | os.PathLike[str]) -> Path:
    return _STANDARD_INPUT if source == "-" else Path(source)


def is_there(path: Path) -> bool:
    return path is _STANDARD_INPUT or os.path.exists(path)


def is_pipe(path: Path) -> bool:
    """Whether it can be read only once."""
    return path is _STANDARD_INPUT or not path.is_file()


def read_bytes(path: Path) -> bytes:
    try:
        piped = path is _STANDARD_INPUT
        if piped or path.stat().st_size <= limits.FILE_BYTES:
            data = sys.stdin.buffer.read() if piped else path.read_bytes()
            if data.startswith(b"\x1f\x8b"):
                with gzip.open(io.BytesIO(data)) as packed:  # A pipe can be read only once.
                    data = packed.read(limits.FILE_BYTES + 1)
            if len(data) <= limits.FILE_BYTES:
                return data
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"Cannot read {path}: {getattr(error, 'strerror', None) or error}."
        ) from None
    raise InputError(f"{path} is larger than the limit of {limits.FILE_BYTES // 2**30} GiB.")


def decode(
    data: bytes, where: str, encoding: str | None = None, expected: Sequence[str] = ()
) -> str:
    """The text, with line feeds as its line ends. `expected` words tell code pages apart."""
    encoding = encoding or _marked(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"{where}: unknown encoding '{encoding}'. Try one such as cp1252 or utf-16."
        ) from None
    except UnicodeError as error:
        line = data[: getattr(error, "start", 0)].count(b"\n") + 1
        if encoding is not None:
            raise InputError(
                f"{where}, line {line}: this is not {encoding} text. Give the right --encoding."
            ) from None
        if _mostly_utf8(data):
            raise InputError(
                f"{where}, line {line}: this is not UTF-8, though most of the file is. Correct "
                "the line, or give --encoding."
            ) from None
        text = _legacy(data, where, expected)
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        line = len(re.findall("\r\n?|\n", text[: text.index("\x00")])) + 1
        raise InputError(
            f"{where}, line {line} holds a NUL byte. The file is damaged there, is not a text "
            "file, or is in an encoding that needs --encoding."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _marked(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096].rstrip(b"\x00")
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _mostly_utf8(data: bytes) -> bool:
    """A file with a stray byte. Read in a code page, every other accent would be garbled."""
    text = data[:2_000_000].decode("utf-8", "replace")
    faults = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - faults > 4 * faults


def _legacy(data: bytes, where: str, expected: Sequence[str]) -> str:
    """A code page cannot be known from the bytes, so the guess is always announced."""
    sample = (
        b"\n".join(
            line for line in data[:2_000_000].splitlines()[:-1] or [data] if not line.isascii()
        )[:50_000]
        or data
    )
    detected = [
        match.encoding
        for match in charset_normalizer.from_bytes(sample, cp_isolation=list(_CODE_PAGES))
    ]
    # Western text has accents among plain letters; other scripts come in runs of high bytes.
    western = re.search(rb"[\x80-\xff]{3}", sample) is None
    readings = []
    for encoding in dict.fromkeys([*(["cp1252"] if western else []), *detected, *_CODE_PAGES]):
        try:
            head = data.decode(encoding)[:100_000].casefold()
        except UnicodeError:
            continue
        readings.append((sum(word.casefold() in head for word in expected), encoding))
    encoding = max(readings, key=lambda reading: reading[0])[1]
    text = data.decode(encoding)
    example = re.search(r"\w{0,12}[^\x00-\x7f]+\w{0,12}", text)
    warnings.warn(
        f"{where} is not UTF-8, and was read as {encoding}, which gives "
        f"'{example[0][:30] if example else ''}'. "
        "If that is misspelt, give --encoding or save the file as UTF-8.",
        InputWarning,
        stacklevel=2,
    )
    return text


def split_lines(text: str) -> Iterator[str]:
    """The lines in batches: a StringIO would hold four bytes for every character."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + 2**20) + 1 or len(text)
        yield from io.StringIO(text[start:stop], newline="\n")
        start = stop
