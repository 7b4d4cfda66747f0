"""Text files in whatever encoding they were saved."""

import codecs
import re
from pathlib import Path

from cpjdot.errors import InputError

CHUNK_BYTES = 1 << 20

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")


def read_text(path: Path, encoding: str | None = None) -> tuple[str, tuple[str, ...]]:
    """A small file's text with plain line ends, and a notice if its encoding is a guess."""
    encoding, notices = detect_encoding(path, encoding)
    return path.read_text(encoding).replace("\ufeff", "").rstrip("\x1a"), notices


def detect_encoding(path: Path, declared: str | None = None) -> tuple[str, tuple[str, ...]]:
    """An encoding that decodes the whole file, and a notice if it is a guess.

    A byte-order mark and valid UTF-8 speak for themselves. `declared` settles the rest.
    """
    try:
        with path.open("rb") as file:
            start = file.read(CHUNK_BYTES)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if start.startswith(_ARCHIVES):
        raise InputError(
            f"{path} is a workbook or an archive. Unpack it, or save it as text, such as CSV."
        )
    if encoding := _unicode_encoding(path, start):
        if _decodes(path, encoding):
            return encoding, ()
        raise InputError(f"{path} starts as {encoding}, but then is not. Save it again as UTF-8.")
    if _decodes(path, "utf-8"):
        return "utf-8", ()
    if declared is None:
        return _guess_code_page(path)
    if _decodes(path, declared):
        return declared, ()
    raise InputError(f"{path} is not {declared}. Correct data.encoding, or save it as UTF-8.")


def _unicode_encoding(path: Path, start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if b"\0" not in start:
        return None
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if start[offset::2].count(0) > len(start) / 4 > start[1 - offset :: 2].count(0):
            return encoding
    raise InputError(f"{path} holds binary data where text is expected. Check the path.")


def _decodes(path: Path, encoding: str) -> bool:
    try:
        with path.open(encoding=encoding, newline="") as file:
            while file.read(CHUNK_BYTES):
                pass
    except UnicodeError:
        return False
    return True


def _guess_code_page(path: Path) -> tuple[str, tuple[str, ...]]:
    lines = [line for line in path.read_bytes().splitlines() if not line.isascii()]
    sample = b"\n".join(lines[:1000])
    strays = [line for line in lines if "\ufffd" in line.decode("utf-8", "replace")]
    if len(strays) <= 0.9 * len(lines):  # a few lines of a code page pass for UTF-8 by chance
        raise InputError(
            f"{path} mixes UTF-8 with another encoding, as in {strays[0][:60]!r}. "
            "Retype such lines, or, if it has one encoding after all, set data.encoding."
        )
    # Statistics tell other scripts from Latin, but not one Latin code page from the next.
    candidates = ["cp1252", "latin-1"]
    if re.search(rb"[\x80-\xff]{4}", sample):
        from charset_normalizer import from_bytes

        candidates[:0] = [match.encoding for match in from_bytes(sample)]
    encoding = next(candidate for candidate in candidates if _decodes(path, candidate))
    word = next(word for word in re.split(rb"[\t ,;]", lines[0]) if not word.isascii())
    notice = (
        f"{path} is not UTF-8. It was read as {encoding}, which gives "
        f"'{word.decode(encoding, 'replace')[:40]}'. If that is wrong, save it as UTF-8; for "
        "a table or a list, you can set data.encoding instead."
    )
    return encoding, (notice,)
