"""Topic filters, in which a level such as `{sensor}` is a wildcard that gives a record that key."""

import re
from collections.abc import Mapping
from itertools import combinations, zip_longest

from onlinekrig.errors import InputError

_NAMED = re.compile(r"\{([^{}]+)\}")
_WILDCARDS = ("+", "#")  # for one level, and for all remaining levels
_RESERVED = frozenset("+#{}\0")  # characters that no other level may hold
_LONGEST_FILTER = 65_535  # bytes, as MQTT sets it


class Topics:
    """Says which model a topic feeds. `models` has the name of a model for each filter.

    `filters` are those to subscribe to, with "+" in place of each named wildcard.
    """

    def __init__(self, models: Mapping[str, str]) -> None:
        self._models = models
        self._levels = {given: _levels_of(given) for given in models}
        for one, other in combinations(models, 2):
            # Brokers differ in whether they send one copy or two of a message that matches both.
            if _overlap(self._levels[one], self._levels[other]):
                raise InputError(f"mqtt.topics: {one!r} and {other!r} overlap; a topic may match only one filter")
        self.filters = ["/".join(levels) for levels in self._levels.values()]

    def matches(self, topic: str) -> bool:
        return any(_overlap(levels, topic.split("/")) for levels in self._levels.values())

    def route(self, topic: str) -> tuple[str, dict[str, str]]:
        """The model's name, and the values of the named wildcards."""
        parts = topic.split("/")
        for given, levels in self._levels.items():
            if _overlap(levels, parts):
                return self._models[given], _named_values(given, parts)
        raise InputError("the topic matches no filter; the broker's session may hold an earlier subscription")


def _levels_of(given: str) -> list[str]:
    """The levels of a filter as a broker takes them. An invalid filter is refused."""
    levels = ["+" if _NAMED.fullmatch(level) else level for level in given.split("/")]
    has_partial_wildcard = any(level not in _WILDCARDS and not _RESERVED.isdisjoint(level) for level in levels)
    has_valid_length = 0 < len(given.encode()) <= _LONGEST_FILTER
    if not has_valid_length or has_partial_wildcard or "#" in levels[:-1] or levels[0] == "$share":
        raise InputError(
            f"mqtt.topics: {given[:200]!r} cannot be used; '+' and '{{name}}' stand for a whole level, "
            "'#' for the last, and subscriptions cannot be shared"
        )
    return levels


def _named_values(given: str, parts: list[str]) -> dict[str, str]:
    values = {}
    for level, part in zip(given.split("/"), parts, strict=False):
        named = _NAMED.fullmatch(level)
        if named:
            values[named[1]] = part
    return values


def _overlap(one: list[str], other: list[str]) -> bool:
    """Whether some topic matches both lists of levels. A topic is itself such a list."""
    for left, right in zip_longest(one, other):
        if "#" in (left, right):
            return True
        if left is None or right is None:
            return False
        if left != right and "+" not in (left, right):
            return False
    return True
