"""The errors and warnings that users see."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The input cannot be used. The message names the cause; nothing was changed."""


class KrigingWarning(UserWarning):
    """A result was computed, but with a fallback or on doubtful input."""


def unknown_name(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among the known ones, with the likeliest correction."""
    names = [str(each) for each in known]
    by_folded = {each.casefold(): each for each in names}
    close = get_close_matches(str(name).casefold()[:200], by_folded, n=1)
    hint = f"did you mean {by_folded[close[0]]!r}? " if close else ""
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    return InputError(f"no {kind} named {str(name)[:200]!r}; {hint}(there is: {listed or 'none'})")
