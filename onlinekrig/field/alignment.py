"""Pairing the rows of pandas objects by their labels, where those show that the order differs."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

from onlinekrig.arrays import Ints
from onlinekrig.errors import InputError, KrigingWarning

_SHOWN_LABELS = 4


def labels_of(values: Any) -> Any:
    """The index of a pandas Series or frame; None for anything else."""
    return values.index if hasattr(type(values), "iloc") else None


def first_labels(*tables: Any) -> Any:
    """The first index among some tables and the columns of those that are mappings; None if there is none."""
    for table in tables:
        for values in table.values() if isinstance(table, dict) else (table,):
            if (labels := labels_of(values)) is not None:
                return labels
    return None


def id_labels(ids: Ints) -> Any:
    """Observations' ids as a pandas index."""
    import pandas as pd  # slow to load, but only wanted beside another index

    return pd.Index(ids, name="id")


class Pairing:
    """Brings the arguments of one call, in turn, into the order of the first that shares their labels."""

    def __init__(self, labels: Any = None) -> None:
        self._known = [] if labels is None else [labels]

    def aligned(self, values: Any, what: str, used: Collection[str] = ()) -> Any:
        """A Series, a frame, or a mapping with its `used` columns, in the rows' order. Anything else as it is."""
        if isinstance(values, Mapping):
            labelled = [name for name in values if name in used and labels_of(values[name]) is not None]
            return {**values, **{name: self.aligned(values[name], name) for name in labelled}} if labelled else values
        own = labels_of(values)
        if own is None:
            return values
        comparable = [labels for labels in self._known if len(labels) == len(own)]
        related = next((labels for labels in comparable if share_labels(labels, own)), None)
        if related is None:
            self._known.append(own)
        elif not related.equals(own):
            values = _in_order_of(related, values, what)
        # With the same labels throughout, a second pairing of these values changes nothing.
        return values.set_axis(comparable[0]) if comparable and not comparable[0].equals(values.index) else values


def share_labels(first: Any, second: Any) -> bool:
    """Whether two indexes have a label in common. If not, only positions can pair their rows."""
    return bool(first.equals(second) or (first.nlevels == second.nlevels and first.isin(second).any()))


def differing_labels(what: str, own: Any, labels: Any) -> str:
    """The start of a message, which shows both indexes from where they part."""
    row = next((row for row, (one, other) in enumerate(zip(own, labels, strict=True)) if str(one) != str(other)), 0)
    shown = [", ".join(map(str, index[row : row + _SHOWN_LABELS])) for index in (own, labels)]
    return f"the index of {what} differs from that of the points (from row {row}: {shown[0]} against {shown[1]})"


def _in_order_of(labels: Any, values: Any, what: str) -> Any:
    own = values.index
    remedy = f"align them first, or pass {what} as an array (.to_numpy()) to pair the rows by position"
    if not (own.isin(labels).all() and labels.isin(own).all()):
        message = f"{differing_labels(what, own, labels)}, so they were paired by position; {remedy}"
        warnings.warn(message, KrigingWarning, stacklevel=5)
        return values
    if not (own.is_unique and labels.is_unique):
        raise InputError(f"{differing_labels(what, own, labels)}, and labels that repeat cannot be matched; {remedy}")
    order = own.get_indexer(labels)
    is_covariance_of_rows = what == "noise" and own.equals(getattr(values, "columns", None))
    return values.iloc[order, order] if is_covariance_of_rows else values.iloc[order]
