"""Numbers as people write them."""

import re

MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "<na>", "nat", "-", "–", "—", "."])
_PLAIN = str.maketrans({"−": "-", "–": "-", "．": ".", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_TWO_WAYS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"


def _grammar(mark: str, other: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*(?:[{mark}]\d*)?"
    return rf"[-+]?(?:{grouped}|(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?)"


_GRAMMARS = {"point": _grammar(".", ","), "comma": _grammar(",", ".")}
_NUMBER = {mark: re.compile(grammar) for mark, grammar in _GRAMMARS.items()}
_PROOF = {
    mark: re.compile(rf"^ *(?!{_TWO_WAYS} *$)(?=.*[.,]){grammar} *$", re.MULTILINE)
    for mark, grammar in _GRAMMARS.items()
}
_TO_FLOAT = {"point": str.maketrans("dD", "ee", ", '"), "comma": str.maketrans(",dD", ".ee", ". '")}
TWO_WAYS = re.compile(rf"^ *{_TWO_WAYS} *$", re.MULTILINE)


def plain(text: str) -> str:
    return text if text.isascii() else text.translate(_PLAIN)


def readings(text: str) -> dict[str, float]:
    """The value under each decimal mark that the text allows."""
    text = plain(text).strip()
    return {mark: float(text.translate(_TO_FLOAT[mark])) for mark, form in _NUMBER.items() if form.fullmatch(text)}


def proven_marks(lines: str) -> set[str]:
    """The decimal marks that some cell, one on each line, leaves no doubt about."""
    possible = {
        "point": "." in lines or re.search(r",\d{3},", lines),
        "comma": "," in lines or re.search(r"\.\d{3}\.", lines),
    }
    return {mark for mark, proof in _PROOF.items() if possible[mark] and proof.search(lines)}
