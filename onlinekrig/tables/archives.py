"""The files in a zip archive, unpacked within the limits."""

import io
import zipfile
import zlib
from pathlib import PurePosixPath

from onlinekrig.errors import InputError
from onlinekrig.tables.style import Bounds
from onlinekrig.tables.text import excerpt

ZIP = b"PK\x03\x04"
MOST_MEMBERS = 100  # each is searched for a header

_ENTRY = b"PK\x01\x02"  # begins each entry of the archive's directory
_MOST_ENTRIES = 20_000  # a workbook may have thousands; listing millions would fill the memory
_BOUNDED_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)  # with others, zipfile may unpack past the stated size
_ENCRYPTED = 1  # a bit of a member's flags
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, NotImplementedError, OSError)


def is_archive(raw: bytes, source: str) -> bool:
    """Whether the bytes are a zip archive of files, as opposed to a workbook, which is a zip archive too."""
    if not raw.startswith(ZIP):
        return False
    if raw.count(_ENTRY) > _MOST_ENTRIES:
        raise InputError(f"{source} holds more than {_MOST_ENTRIES:,} files; unpack the table")
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            names = archive.namelist()
    except _DAMAGE:
        return False  # the reader of workbooks says that it is damaged
    if "mimetype" in names and "content.xml" in names:
        raise InputError(f"{source} is an OpenDocument file, which cannot be read; save it as xlsx or CSV")
    return "[Content_Types].xml" not in names and not any(name.startswith("xl/") for name in names)


def members(raw: bytes, source: str, bounds: Bounds, picked: str | None) -> dict[str, bytes]:
    """The content of each file by its name, or only of the one that is `picked`, if it is there."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            files = [member for member in archive.infolist() if member.file_size and not _is_hidden(member.filename)]
            named = [member for member in files if member.filename == picked]
            files = named or [member for member in files if PurePosixPath(member.filename).name == picked] or files
            if len(files) > MOST_MEMBERS:
                raise InputError(f"{source} holds more than {MOST_MEMBERS} files; unpack the table")
            if len({member.filename for member in files}) < len(files):
                raise InputError(f"{source} holds two files of one name; unpack the table")
            bounds.check(f"{source}, unpacked,", size=sum(member.file_size for member in files))
            return {member.filename: _content(archive, member, source) for member in files}
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{source} is not a readable zip archive: {excerpt(error)}") from None


def _is_hidden(name: str) -> bool:
    """Whether a member is one that a file manager adds."""
    return name.startswith("__MACOSX/") or PurePosixPath(name).name.startswith(".")


def _content(archive: zipfile.ZipFile, member: zipfile.ZipInfo, source: str) -> bytes:
    if member.flag_bits & _ENCRYPTED or member.compress_type not in _BOUNDED_METHODS:
        how = "encrypted" if member.flag_bits & _ENCRYPTED else "not compressed by deflate"
        raise InputError(f"{source}: {excerpt(member.filename)} is {how}; unpack it first")
    with archive.open(member) as file:
        return file.read(member.file_size)
