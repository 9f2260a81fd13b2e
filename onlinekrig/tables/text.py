"""Bytes to text."""

import codecs
import re

from onlinekrig.errors import InputError

UNDECODED = "\ufffd"  # stands for bytes that are not valid in the encoding
BYTE_ORDER_MARK = "\ufeff"

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_ENCODING_BY_MARK = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Without a mark, UTF-16 shows in the zero byte beside each of two Latin characters.
_UTF16_LITTLE_ENDIAN = re.compile(rb"(?:[^\0]\0){2}")
_UTF16_BIG_ENDIAN = re.compile(rb"(?:\0[^\0]){2}")
_NOT_FOR_FILES = ("idna", "punycode", "unicode-escape", "raw-unicode-escape", "utf-7", "undefined")
_QUOTED_CHARACTERS = 80


def excerpt(value: object) -> str:
    """As much of a cell or a name as a message quotes."""
    return str(value)[:_QUOTED_CHARACTERS]


def check_encoding(name: str) -> None:
    """Refuse a name that is not the encoding of a text file."""
    if not _is_file_encoding(name):
        raise InputError(f"unknown encoding {excerpt(name)!r}; use a name like utf-8, cp1252 or shift_jis")


def _is_file_encoding(name: str) -> bool:
    try:
        if codecs.lookup(name).name in _NOT_FOR_FILES:
            return False
        b"text".decode(name, "replace")  # fails for codecs that give no text, such as zlib
    except (LookupError, ValueError):
        return False
    return True


def encoding_of(raw: bytes, given: str | None = None) -> str:
    """The encoding by the byte-order mark, or as given, or UTF-16 by its zero bytes, or else UTF-8."""
    for mark, encoding in _ENCODING_BY_MARK:
        if raw.startswith(mark):
            return encoding
    if given is not None:
        return codecs.lookup(given or "utf-8").name
    if _UTF16_LITTLE_ENDIAN.match(raw):
        return "utf-16-le"
    if _UTF16_BIG_ENDIAN.match(raw):
        return "utf-16-be"
    return "utf-8"


def decode_loosely(raw: bytes, encoding: str | None = None) -> str:
    """Text in which bytes that do not decode become UNDECODED. The caller must refuse that in any text it uses."""
    return raw.decode(encoding_of(raw, encoding), "replace").lstrip(BYTE_ORDER_MARK)


def decode(raw: bytes, name: str) -> str:
    """Text that must decode throughout. A refusal gives the file's `name` and the line."""
    encoding = encoding_of(raw)
    try:
        return raw.decode(encoding).lstrip(BYTE_ORDER_MARK)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"{name}, line {line}: not {encoding.upper()} text; save it as UTF-8") from None
