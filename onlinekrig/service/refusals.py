"""Requests that are turned down, with the HTTP status that says why."""

import re

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$"


class Refusal(Exception):
    """`retry_after` is in seconds. It is None if asking again will not help."""

    def __init__(self, status: int, message: str, retry_after: int | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.retry_after = retry_after


def check_name(name: str, kind: str) -> str:
    """Names become folders, so they are kept to what is safe on every file system."""
    if not re.fullmatch(NAME_PATTERN, name) or name.endswith("."):
        raise Refusal(422, f"{name[:80]!r} cannot name a {kind}: use up to 64 letters, digits, '_', '-' and inner '.'")
    return name
