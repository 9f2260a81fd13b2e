"""Bytes to text."""

import codecs
import re

from onlinekrig.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_FOR_FILES = ("idna", "punycode", "unicode-escape", "raw-unicode-escape", "utf-7", "undefined")


def check_encoding(name: str) -> None:
    try:
        if codecs.lookup(name).name not in _NOT_FOR_FILES:
            b"text".decode(name, "replace")
            return
    except (LookupError, ValueError):
        pass
    raise InputError(f"unknown encoding {name[:80]!r}; use a name like utf-8, cp1252 or shift_jis")


def encoding_of(raw: bytes, given: str | None = None) -> str:
    """By the byte-order mark, or as given, or UTF-16 by its zero bytes, or else UTF-8."""
    marked = next((encoding for mark, encoding in _MARKS if raw.startswith(mark)), given)
    if marked is None and (zeros := re.match(rb"((?:[^\0]\0){2})|(?:\0[^\0]){2}", raw)):
        return "utf-16-le" if zeros[1] else "utf-16-be"
    return codecs.lookup(marked or "utf-8").name


def decode_loosely(raw: bytes, encoding: str | None = None) -> str:
    """What does not decode becomes U+FFFD. The caller must refuse that in any text it uses."""
    return raw.decode(encoding_of(raw, encoding), "replace").lstrip("\ufeff")


def decode(raw: bytes, name: str) -> str:
    encoding = encoding_of(raw)
    try:
        return raw.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"{name}, line {line}: not {encoding.upper()} text; save it as UTF-8") from None
