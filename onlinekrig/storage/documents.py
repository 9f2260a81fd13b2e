"""Reading TOML and JSON documents, and checking them against a schema with errors that name the key."""

import json
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from onlinekrig.aliases import PathLike
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.tables.text import decode, decode_loosely

MAX_SPEC_BYTES = 1 << 22
MAX_NESTING = 24  # far more than any spec needs, and far less than would exhaust the stack

_LONGEST_QUOTE = 80  # characters of a wrong value that a message repeats
_UNDECODABLE = "\ufffd"
_OPENS_AS_JSON = re.compile(r"(?:\s|(?:#|//)[^\n]*+|/\*.*?\*/)*+(\{|\[\s*\{)", re.DOTALL)  # even behind comments
_COMMENT_MARKS = ("//", "/*", "#")
_QUOTED_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?|true|false")
_WORD_PROCESSOR_MARKS = re.compile("[“”‘’\u00a0]")
_KEY_AT_START = re.compile(r"""[{\s"'“]*([\w.-]{1,80})["'”]?\s*[=:]""")


class Section(BaseModel):
    """A part of a document. It refuses unknown keys, wrong types and numbers that are not finite."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


Checked = TypeVar("Checked", bound=Section)


def read_document(path: PathLike) -> Any:
    """A TOML or JSON file, in any of the encodings that editors save."""
    raw = _read_bytes(path)
    text = re.sub(r"\r\n?", "\n", decode_loosely(raw))
    is_json = bool(_OPENS_AS_JSON.match(text))
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats) if is_json else tomllib.loads(text)
        is_damaged = _UNDECODABLE in text and _UNDECODABLE in repr(document)  # in a comment it does no harm
    except RecursionError:
        raise InputError(f"{path} nests more than {MAX_NESTING} levels deep") from None
    except ValueError as error:
        if _UNDECODABLE in _line_at(text, error):  # in some code pages, a character's second byte may be \ or "
            decode(raw, str(path))
        if isinstance(error, json.JSONDecodeError) and text.startswith(_COMMENT_MARKS, error.pos):
            raise InputError(
                f"{path} is not valid JSON: line {error.lineno} has a comment; remove it, as JSON allows none"
            ) from None
        language = "JSON" if is_json else "TOML"
        raise InputError(f"{path} is not valid {language}: {error}{_hint_at_line(text, error)}") from None
    if is_damaged:
        decode(raw, str(path))  # strict, so it raises the error that says what is wrong
    if not isinstance(document, dict):
        raise InputError(f"{path} must hold an object of keys, not a list")
    return document


def _read_bytes(path: PathLike) -> bytes:
    try:
        with Path(path).open("rb") as file:
            raw = file.read(MAX_SPEC_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > MAX_SPEC_BYTES:
        raise InputError(f"{path} is larger than {MAX_SPEC_BYTES >> 20} MB, which no spec is")
    return raw


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in pairs]
    if len(set(keys)) < len(keys):
        raise ValueError(f"the key {max(keys, key=keys.count)!r} is given twice")
    return dict(pairs)


def _line_at(text: str, error: ValueError) -> str:
    """The line that a parser stopped at, or "" if it names none."""
    number = re.search(r"line (\d+)", str(error))
    lines = text.split("\n")
    return "" if number is None or int(number[1]) > len(lines) else lines[int(number[1]) - 1].strip(" \t")


def _hint_at_line(text: str, error: ValueError) -> str:
    """What to add about the line that a parser stopped at: its key, but not its value, which may be a secret."""
    line = _line_at(text, error)
    hint = ""
    key = _KEY_AT_START.match(line)
    if key:
        hint += f", at the key {key[1]!r}"
    if _WORD_PROCESSOR_MARKS.search(line):
        hint += "; use straight quotes and plain spaces"
    return hint


@contextmanager
def under_key(key: str) -> Iterator[None]:
    """Put the key in front of the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def validate(kind: type[Checked], document: Any) -> Checked:
    """Check a document against a schema. The error names the key."""
    check_nesting(document)
    try:
        return kind.model_validate(document)
    except ValidationError as failure:
        raise _explained(failure, document, kind) from None


def check_nesting(document: Any) -> None:
    """Refuse a document that is too deep to be walked by recursion."""
    level = [document]
    for _ in range(MAX_NESTING):
        deeper: list[Any] = []
        for value in level:
            if isinstance(value, dict):
                deeper.extend(value.values())
            elif isinstance(value, list):
                deeper.extend(value)
        level = deeper
    if level:
        raise InputError(f"the spec nests more than {MAX_NESTING} levels deep")


class _Fault(NamedTuple):
    path: str  # such as covariance[1].scale
    depth: int
    error: ErrorDetails

    @property
    def is_unknown_key(self) -> bool:
        return self.error["type"] == "extra_forbidden"

    @property
    def expectation(self) -> str:
        return self.error["msg"].removeprefix("Input should be ").split(" or instance of")[0]


def _located(error: ErrorDetails, document: Any) -> _Fault:
    """Where in the document an error is. pydantic's own location also names the branches of unions."""
    path = ""
    inside = document
    for step in error["loc"]:
        is_key = isinstance(inside, dict) and step in inside
        is_index = isinstance(inside, list) and isinstance(step, int)
        if is_key or is_index:
            path += f"[{step}]" if isinstance(step, int) else f".{step}"
            inside = inside[step]
    if error["type"] == "missing":
        path += f".{error['loc'][-1]}"
    return _Fault(path=path.lstrip("."), depth=path.count(".") + path.count("["), error=error)


def _explained(failure: ValidationError, document: Any, kind: type[Section]) -> InputError:
    """One error for all of pydantic's. Each branch of a union reports one, and the deepest says the most."""
    faults = [_located(error, document) for error in failure.errors()]
    fault = max(faults, key=lambda each: (each.is_unknown_key, each.depth))
    if fault.is_unknown_key:
        return _unknown_key(fault, kind)
    if fault.error["type"] == "missing":
        return InputError(f"{fault.path}: this key is required")
    expected = " or ".join(dict.fromkeys(each.expectation for each in faults if each.path == fault.path))
    value = str(fault.error["input"])[:_LONGEST_QUOTE]
    is_quoted = isinstance(fault.error["input"], str) and _QUOTED_NUMBER.fullmatch(value)
    if is_quoted and re.search("number|integer|boolean", expected):
        expected += ", without quotes"
    return InputError(f"{fault.path or 'the spec'}: {value!r} does not fit; expected {expected}")


def _unknown_key(fault: _Fault, kind: type[Section]) -> InputError:
    schema = kind.model_json_schema()
    sections = [schema]
    if "." in fault.path:
        sections.extend(schema.get("$defs", {}).values())
    keys = dict.fromkeys(key for section in sections for key in section.get("properties", ()))
    # The keys may be those of all sections, so the message keeps the likeliest one and drops the list.
    message = str(unknown_name("key", fault.error["loc"][-1], keys)).split(" (there is")[0].rstrip("; ")
    return InputError(f"{fault.path}: {message}")
