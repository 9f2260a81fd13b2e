"""Numbers as people write them. The decimal mark is called "point" or "comma"."""

import re

MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "<na>", "nat", "-", "–", "—", "."])

# Typographic signs, points, spaces and apostrophes.
_TO_ASCII = str.maketrans({"−": "-", "–": "-", "．": ".", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})

# In 1,234 or 1.234 the mark may be decimal, or may stand between thousands.
_TWO_WAYS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
TWO_WAYS = re.compile(rf"^ *{_TWO_WAYS} *$", re.MULTILINE)


def _grammar(decimal: str, thousands: str) -> str:
    """A pattern for numbers with this decimal mark. Thousands may be parted by spaces or apostrophes too."""
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{thousands} '])\d{{3}}(?:(?P=group)\d{{3}})*(?:[{decimal}]\d*)?"
    mantissa = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    exponent = r"(?:[eEdD][-+]?\d+)?"  # Fortran writes a D
    return rf"[-+]?(?:{grouped}|{mantissa}{exponent})"


_GRAMMARS = {"point": _grammar(decimal=".", thousands=","), "comma": _grammar(decimal=",", thousands=".")}
_NUMBER = {mark: re.compile(grammar) for mark, grammar in _GRAMMARS.items()}
# A line that holds a point or a comma, and is a number under this decimal mark alone.
_PROOF = {
    mark: re.compile(rf"^ *(?!{_TWO_WAYS} *$)(?=.*[.,]){grammar} *$", re.MULTILINE)
    for mark, grammar in _GRAMMARS.items()
}
# Respell a number for `float`: the first characters become the second, and the third are dropped.
_TO_FLOAT = {"point": str.maketrans("dD", "ee", ", '"), "comma": str.maketrans(",dD", ".ee", ". '")}


def plain(text: str) -> str:
    """The text with ASCII in place of the typographic characters that numbers may hold."""
    return text if text.isascii() else text.translate(_TO_ASCII)


def readings(text: str) -> dict[str, float]:
    """The value under each decimal mark that the text allows. It is empty if the text is no number."""
    text = plain(text).strip()
    return {mark: float(text.translate(_TO_FLOAT[mark])) for mark, form in _NUMBER.items() if form.fullmatch(text)}


def proven_marks(lines: str) -> set[str]:
    """The decimal marks that some cell leaves no doubt about. `lines` has one cell on each line."""
    # A quick search first, as the proof is slow: the mark occurs, or the other one parts millions.
    is_possible = {
        "point": "." in lines or re.search(r",\d{3},", lines),
        "comma": "," in lines or re.search(r"\.\d{3}\.", lines),
    }
    return {mark for mark, proof in _PROOF.items() if is_possible[mark] and proof.search(lines)}
