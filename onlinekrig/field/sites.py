"""Linear functionals of the field (values, derivatives, block averages), packed into arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Bools, Floats, Ints

# One part of a functional is a row of numbers: its weight, its response, then for d factors d
# offsets, d orders and d half-widths. Model files store this layout.
WEIGHT = 0
RESPONSE = 1
_FIRST_OFFSET = 2

# The response of a part that names none, and so reads the response of its own row.
OWN_RESPONSE = -1


def part_width(factors: int) -> int:
    """How many numbers describe one part of a functional of `factors` factors."""
    return _FIRST_OFFSET + 3 * factors


def pack_parts(weights: Floats, named_responses: Ints, offsets: Floats, orders: Floats, half_widths: Floats) -> Floats:
    """The `parts` of `Sites`, from arrays shaped as its properties of these names. Responses may broadcast."""
    responses = np.broadcast_to(named_responses, weights.shape)
    return np.concatenate([weights[:, :, None], responses[:, :, None], offsets, orders, half_widths], axis=2)


@dataclass(frozen=True, slots=True)
class Sites:
    """n functionals of d factors, each the weighted sum of up to p parts.

    `x` (n, d) is where each lies and `response` (n,) is what it reads. `parts` is
    (n, p, part_width(d)), padded with zeros. A functional without parts is the plain value at `x`.

    `weights`, `offsets`, `orders` and `half_widths` are views: writing to them writes to `parts`.
    """

    x: Floats
    response: Ints
    parts: Floats

    @classmethod
    def points(cls, x: Floats, response: Any = 0) -> "Sites":
        """Plain values at `x` (n, d), of one response or of one response for each point."""
        responses = np.empty(len(x), np.int32)
        responses[:] = response
        return cls(x, responses, np.empty((len(x), 0, part_width(x.shape[1]))))

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, which: Any) -> "Sites":
        if isinstance(which, np.ndarray) and which.dtype.kind == "i":  # several times as fast as indexing
            return Sites(self.x.take(which, 0), self.response.take(which), self.parts.take(which, 0))
        return Sites(self.x[which], self.response[which], self.parts[which])

    def __add__(self, other: "Sites") -> "Sites":
        return Sites(
            np.concatenate([self.x, other.x]),
            np.concatenate([self.response, other.response]),
            stack_padded(self.parts, other.parts),
        )

    @property
    def plain(self) -> Bools:
        """(n,) which functionals are point values."""
        return np.asarray(~self.weights.any(axis=1))

    @property
    def all_plain(self) -> bool:
        """Whether every functional is a point value."""
        return self.parts.shape[1] == 0 or not self.weights.any()

    @property
    def weights(self) -> Floats:
        """(n, p) the weight of each part; zero for padding."""
        return self.parts[:, :, WEIGHT]

    @property
    def named_responses(self) -> Ints:
        """(n, p) the response that each part names, or OWN_RESPONSE. A copy, as integers."""
        return self.parts[:, :, RESPONSE].astype(int)

    def name_responses(self, responses: Ints | int) -> None:
        """Write `named_responses` into `parts`. They broadcast to (n, p)."""
        self.parts[:, :, RESPONSE] = responses

    def names_responses_below(self, count: int) -> bool:
        """Whether every part names its own response or one of so many, as a damaged file's may not."""
        named = self.parts[:, :, RESPONSE]
        return bool(((named >= OWN_RESPONSE) & (named <= count - 1)).all())

    @property
    def offsets(self) -> Floats:
        """(n, p, d) how far each part lies from `x`."""
        return self._per_factor(0)

    @property
    def orders(self) -> Floats:
        """(n, p, d) how often each part is differentiated along each factor."""
        return self._per_factor(1)

    @property
    def half_widths(self) -> Floats:
        """(n, p, d) half the size of the box that each part averages over; zero for a point."""
        return self._per_factor(2)

    def _per_factor(self, group: int) -> Floats:
        """The columns of `parts` that hold the `group`-th run of one number for each factor."""
        factors = self.x.shape[1]
        start = _FIRST_OFFSET + group * factors
        return self.parts[:, :, start : start + factors]

    def of_constants(self, constants: Floats) -> Floats:
        """(n,) the value of each functional on a field that is `constants[r]` in response r."""
        own = constants[self.response]
        if self.all_plain:
            return own
        named = self.named_responses
        levels = np.where(named == OWN_RESPONSE, own[:, None], constants[named])
        is_derivative = self.orders.any(axis=2)
        total = np.where(is_derivative, 0.0, self.weights * levels).sum(axis=1)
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
