"""Answering with a file that is made once, and that a client may read in ranges while the map moves on."""

import asyncio
import hashlib
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import NamedTuple

from starlette.requests import Request
from starlette.responses import FileResponse, Response

from onlinekrig.service.gis.scratch import Scratch, ScratchFolder
from onlinekrig.service.recent import Recent
from onlinekrig.service.refusals import Refusal

Headers = dict[str, str]

_MOST_FILES = 1024
_MOST_READERS = 4096
_MOST_WAITING = 256  # requests for files that are not made yet; a few screens of tiles


class _File(NamedTuple):
    scratch: Scratch
    headers: Headers


class _Reading(NamedTuple):
    """The file that a client has begun."""

    etag: str
    has_start: bool  # false after a HEAD, when a range from the first byte still belongs to it


class _Answer(FileResponse):
    """Holds its file, which is removed once it is neither kept nor being sent."""

    def __init__(self, file: _File, media_type: str) -> None:
        super().__init__(file.scratch.path, headers=file.headers, media_type=media_type)
        self._file = file


class Downloads:
    """Files of one type, made one at a time, and kept up to `room` bytes. It belongs to the event loop.

    GDAL reads a file in ranges and never says which version it began. So that is remembered here, for
    each client and URL, and the further ranges come from the same file.
    """

    def __init__(self, folder: ScratchFolder, media_type: str, room: int) -> None:
        self._folder = folder
        self._media_type = media_type
        self._room = room
        self._files: Recent[_File] = Recent(room)
        self._readings: Recent[_Reading] = Recent(_MOST_READERS)
        self._turn = asyncio.Lock()
        self._waiting = 0

    def continued(self, request: Request) -> Response | None:
        """A further range of the file that this client has begun, if that is what it asks for."""
        wanted = request.headers.get("range", "").replace(" ", "").lower()
        reading = self._readings.get(_reader_of(request))
        if reading is None or not wanted or request.method == "HEAD" or "if-range" in request.headers:
            return None
        if wanted.startswith("bytes=0-") and reading.has_start:
            return None
        file = self._files.get(reading.etag)
        if file is None:
            raise Refusal(409, "the version of the map that you began to read is gone; open it again")
        self._readings.put(_reader_of(request), reading._replace(has_start=True), 1)
        return _Answer(file, self._media_type)

    async def answer(
        self, request: Request, identity: tuple[object, ...], headers: Headers, write: Callable[[Path], Headers]
    ) -> Response:
        """The file that `identity` stands for, or 304. `write` makes it in a thread, and gives further headers."""
        etag = f'"{hashlib.blake2b(repr(identity).encode(), digest_size=12).hexdigest()}"'
        headers = headers | {"ETag": etag, "Cache-Control": "private, no-cache"}
        if etag in (tag.strip().removeprefix("W/") for tag in request.headers.get("if-none-match", "").split(",")):
            return Response(status_code=304, headers=headers)
        file = self._files.get(etag) or await self._made_in_turn(etag, headers, write)
        self._readings.put(_reader_of(request), _Reading(etag, has_start=request.method != "HEAD"), 1)
        return _Answer(file, self._media_type)

    async def _made_in_turn(self, etag: str, headers: Headers, write: Callable[[Path], Headers]) -> _File:
        if self._waiting >= _MOST_WAITING:
            raise Refusal(429, "too many maps are being drawn", retry_after=1)
        self._waiting += 1
        try:
            async with self._turn:
                return self._files.get(etag) or await asyncio.to_thread(self._made, etag, headers, write)
        finally:
            self._waiting -= 1

    def _made(self, etag: str, headers: Headers, write: Callable[[Path], Headers]) -> _File:
        try:
            scratch = self._folder.new()
            file = _File(scratch, headers | write(scratch.path))
            size = scratch.path.stat().st_size
        except OSError as error:
            raise Refusal(
                507, f"the map cannot be written: {error.strerror or 'see the disk'}", retry_after=30
            ) from None
        self._files.put(etag, file, min(max(size, self._room // _MOST_FILES), self._room))
        return file


def _reader_of(request: Request) -> Hashable:
    """As near as can be told, one program reading one URL."""
    host = request.client.host if request.client else None
    return hash((host, request.headers.get("user-agent"), request.scope["path"], request.scope["query_string"]))
