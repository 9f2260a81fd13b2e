"""Linear functionals of the field, as arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Bools, Floats, Ints

# A part of a functional is a row: weight, response, then d offsets, d orders and d half-widths.
WEIGHT, RESPONSE = 0, 1
OWN_RESPONSE = -1


@dataclass(frozen=True, slots=True)
class Sites:
    """n functionals, each the weighted sum of its parts.

    `x` (n, d) is where each lies and `response` (n,) what it reads. `parts` is (n, p, 2 + 3d),
    padded with zeros. A functional without parts is the plain value at `x`.
    """

    x: Floats
    response: Ints
    parts: Floats

    @classmethod
    def points(cls, x: Floats, response: Any = 0) -> "Sites":
        responses = np.empty(len(x), np.int32)
        responses[:] = response
        return cls(x, responses, np.empty((len(x), 0, 2 + 3 * x.shape[1])))

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, which: Any) -> "Sites":
        return Sites(self.x[which], self.response[which], self.parts[which])

    def __add__(self, other: "Sites") -> "Sites":
        return Sites(
            np.concatenate([self.x, other.x]),
            np.concatenate([self.response, other.response]),
            stack_padded(self.parts, other.parts),
        )

    @property
    def plain(self) -> Bools:
        """(n,) which are point values."""
        return np.asarray(~self.parts[:, :, WEIGHT].any(axis=1))

    @property
    def all_plain(self) -> bool:
        return self.parts.shape[1] == 0 or not self.parts[:, :, WEIGHT].any()

    @property
    def orders(self) -> Floats:
        """(n, p, d) how often each part is differentiated along each factor."""
        d = self.x.shape[1]
        return self.parts[:, :, 2 + d : 2 + 2 * d]

    def of_constants(self, constants: Floats) -> Floats:
        """(n,) what each functional makes of a field that is `constants[r]` in response r."""
        own = constants[self.response]
        if self.all_plain:
            return own
        named = self.parts[:, :, RESPONSE].astype(int)
        read = np.where(named == OWN_RESPONSE, own[:, None], constants[named])
        total = (self.parts[:, :, WEIGHT] * read * ~self.orders.any(axis=2)).sum(axis=1)
        return np.where(self.plain, own, total)


def stack_padded(first: Array, second: Array) -> Array:
    """Two arrays one after the other, the narrower padded with zeros along axis 1."""
    if first.shape[1:] == second.shape[1:]:
        return np.concatenate([first, second])
    width = max(first.shape[1], second.shape[1])
    both = np.zeros((len(first) + len(second), width, *first.shape[2:]), first.dtype)
    both[: len(first), : first.shape[1]] = first
    both[len(first) :, : second.shape[1]] = second
    return both
