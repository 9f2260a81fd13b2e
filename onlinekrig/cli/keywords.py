"""The library's advice in a command's terms: a flag or a key of the spec, where it names a Python keyword."""

import re

_FLAGS = ("transform", "floor", "rounding", "sensor", "timezone")
_SPEC_KEYS = ("noise", "robust", "valid", "neighbors", "drift", "method", "on", "time", "window", "mean")
_IN_A_SPEC = {"True": "true", "False": "false", "None": '"none"', "(low, high)": "[low, high]", "": "..."}
_ADVICE = re.compile(
    r"""(?<!\w)'[^'\n]*'|--[\w-]+ \S+"""  # the user's own text and options, which stay as they are
    rf"""|(?<=[ (])(?P<key>{"|".join(_FLAGS + _SPEC_KEYS)})="""
    r"(?P<value>'\w+'|True|False|None|0\b(?!\.\d)|\.\.\.|\[\.\.\.\]|\(low, high\)| to observe|(?= |$))"
)


def for_commands(message: str) -> str:
    """The message with "--transform log" for "transform='log'", and likewise for other arguments of a model."""
    return _ADVICE.sub(_reworded, message)


def _reworded(found: re.Match[str]) -> str:
    key, value = found["key"], found["value"]
    if key is None:
        return found[0]
    if value == " to observe":  # no command takes this
        return f"the {key} of Model.observe in Python"
    if key in _FLAGS:
        return f"--{key} " + {"None": "none", "": "..."}.get(value, value.strip("'"))
    written = _IN_A_SPEC.get(value, value).replace("'", '"')
    return f"{key} = {written} in the spec"
