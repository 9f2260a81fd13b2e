"""Topic filters, in which a level such as `{sensor}` is a wildcard that gives a record that key."""

import re
from collections.abc import Mapping
from itertools import combinations, zip_longest

from onlinekrig.errors import InputError

_NAMED = re.compile(r"\{([^{}]+)\}")


class Topics:
    def __init__(self, models: Mapping[str, str]) -> None:
        """`models` has the name of a model for each filter."""
        self._models = models
        self._levels = {
            given: ["+" if _NAMED.fullmatch(part) else part for part in given.split("/")] for given in models
        }
        for given, levels in self._levels.items():
            misplaced = "#" in levels[:-1] or any(
                part not in ("+", "#") and set(part) & set("+#{}\0") for part in levels
            )
            if not 0 < len(given.encode()) < 65536 or misplaced or levels[0] == "$share":
                raise InputError(
                    f"mqtt.topics: {given[:200]!r} cannot be used; '+' and '{{name}}' stand for a whole level, "
                    "'#' for the last, and subscriptions cannot be shared"
                )
        # Brokers differ in whether they then send one copy or two.
        for one, other in combinations(models, 2):
            if _overlap(self._levels[one], self._levels[other]):
                raise InputError(f"mqtt.topics: {one!r} and {other!r} overlap; a topic may match only one filter")
        self.filters = ["/".join(levels) for levels in self._levels.values()]

    def route(self, topic: str) -> tuple[str, dict[str, str]]:
        """The model's name, and the values of the named wildcards."""
        parts = topic.split("/")
        for given, levels in self._levels.items():
            if _overlap(levels, parts):
                names = map(_NAMED.fullmatch, given.split("/"))
                return self._models[given], {name[1]: part for name, part in zip(names, parts, strict=False) if name}
        raise InputError("the topic matches no filter; the broker's session may hold an earlier subscription")


def _overlap(one: list[str], other: list[str]) -> bool:
    for a, b in zip_longest(one, other):
        if "#" in (a, b):
            return True
        if a is None or b is None or (a != b and "+" not in (a, b)):
            return False
    return True
