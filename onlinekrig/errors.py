"""The errors and warnings that users see."""

from collections.abc import Iterable
from difflib import get_close_matches

# A message stays readable, and quick to make, whatever the input was.
_MOST_CHARACTERS_QUOTED = 200
_MOST_NAMES_LISTED = 20


class InputError(ValueError):
    """The input cannot be used. The message names the cause, and nothing was changed.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> try:
    ...     ok.Model(["x"], window=-1)
    ... except ok.InputError as error:
    ...     print(error)
    window must be a positive count or duration, not -1
    """


class KrigingWarning(UserWarning):
    """A result was computed, but with a fallback or on doubtful input.

    `warnings.simplefilter("error", ok.KrigingWarning)` turns these warnings into exceptions.
    """


def unknown_name(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among the known ones, with the likeliest correction."""
    names = [str(each) for each in known]
    by_folded_case = {each.casefold(): each for each in names}
    close = get_close_matches(str(name).casefold()[:_MOST_CHARACTERS_QUOTED], by_folded_case, n=1)
    hint = f"did you mean {by_folded_case[close[0]]!r}? " if close else ""
    listed = ", ".join(names[:_MOST_NAMES_LISTED])
    if len(names) > _MOST_NAMES_LISTED:
        listed += ", ..."
    quoted = str(name)[:_MOST_CHARACTERS_QUOTED]
    return InputError(f"no {kind} named {quoted!r}; {hint}(there is: {listed or 'none'})")
