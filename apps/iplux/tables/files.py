"""The bytes and the text of a user's file, up to one size limit."""

import codecs
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from iplux_core.errors import InputError

SIZE_LIMIT = 200_000_000

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


_ENCODING: ContextVar[str | None] = ContextVar("encoding", default=None)


@contextmanager
def decoding(encoding: str | None) -> Iterator[None]:
    """Inside, text files that carry no mark and are not UTF-8 are read in this encoding."""
    try:
        b"a".decode(encoding or "utf-8", errors="ignore")
    except (LookupError, TypeError):
        raise InputError(
            f"there is no encoding {encoding!r}. Examples are cp1251, gbk, shift_jis and euc_kr."
        ) from None
    token = _ENCODING.set(encoding or _ENCODING.get())
    try:
        yield
    finally:
        _ENCODING.reset(token)


def check_size(size: int, subject: str = "the file") -> None:
    if size > SIZE_LIMIT:
        raise InputError(f"{subject} is larger than the limit of {SIZE_LIMIT / 1e6:g} MB.")


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        with open(path, "rb") as file:
            check_size(os.fstat(file.fileno()).st_size)
            content = file.read(SIZE_LIMIT + 1)  # A pipe reports no size.
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.") from None
    check_size(len(content))
    if not content:
        raise InputError("the file is empty.")
    return content


def read_text(path: str | os.PathLike[str], *, warn: bool = True) -> str:
    """The text with `\\n` for every line end. What is not Unicode is taken as Windows-1252."""
    content = read_bytes(path)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(
            "this is an archive or an old workbook, not text. Unpack it, or save it as CSV or .xlsx."
        )
    encoding = _marked_encoding(content) or (None if _is_utf8(content) else _ENCODING.get())
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"byte {error.start} is not valid {encoding}. Save the file as UTF-8.") from None
        text = content.decode("cp1252", errors="replace")
        if warn and "\0" not in text:
            warnings.warn(
                f"{path} is not UTF-8 and was read as Windows-1252. If names look wrong, save it as "
                "UTF-8, or name its encoding with --encoding, such as cp1251, gbk, shift_jis or euc_kr.",
                stacklevel=2,
            )
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError("this is not a text file.")
    return text.replace("\ufeff", "").replace("\xa0", " ").replace("\r\n", "\n").replace("\r", "\n")


def _is_utf8(content: bytes) -> bool:
    return content.decode(errors="ignore").encode() == content


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte of each ASCII character.
    even, odd = content[0:200:2], content[1:200:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None
