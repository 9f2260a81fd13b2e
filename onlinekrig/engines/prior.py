"""All that is assumed before any data: covariance, drift and noise, applied to functionals."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.engines.compiled import covariance as compiled
from onlinekrig.engines.compiled.hashing import digest
from onlinekrig.engines.compiled.local import RESPONSE, Basis
from onlinekrig.engines.compiled.simd import LANES, aligned
from onlinekrig.engines.rows import Noise, Rows
from onlinekrig.field import atoms, profiles
from onlinekrig.field.atoms import Atoms
from onlinekrig.field.drift import Drift
from onlinekrig.field.jets import derivative_covariance
from onlinekrig.field.kernel import Kernel
from onlinekrig.field.sites import Sites

_ATOM_PAIRS = 1 << 16  # differentiated at a time


class Estimates(NamedTuple):
    mean: Floats
    variance: Floats
    status: Array


class Frame(NamedTuple):
    """Where coordinates and the drift's variables are measured from."""

    origin: Floats
    centre: Floats


@dataclass(frozen=True)
class Prior:
    kernel: Kernel
    drift: Drift
    noise: Noise
    mean: Floats  # (responses,) the known mean, which is zero where there is a drift
    fixed_resolution: Floats | None = None  # keeps blocks' nodes still while a fit moves the scales

    @cached_property
    def program(self) -> compiled.Program:
        kernel = self.kernel
        return compiled.Program(
            kernel.spans,
            np.concatenate([element.caps for element in kernel.elements]),
            _tables(tuple(element.profile for element in kernel.elements)),
            np.array([element.profile.closed_form for element in kernel.elements]),
            np.array([element for summand in kernel.summands for element in summand.elements]),
            np.cumsum([0, *(len(summand.elements) for summand in kernel.summands)]),
            kernel.coefficients,
        )

    @cached_property
    def compiled_drift(self) -> Basis:
        drift = self.drift
        return Basis(
            drift.exponents, drift.shiftable, np.tile(drift.essential, drift.responses), np.array(self.kernel.sills)
        )

    @cached_property
    def resolution(self) -> Floats:
        return atoms.resolution(self.kernel) if self.fixed_resolution is None else self.fixed_resolution

    def frame(self, x: Floats) -> Frame:
        """A frame in the midst of these points."""
        z = self.kernel.space.coordinates(x[:: len(x) // 1000 + 1])
        origin = np.sort(z, axis=0)[len(z) // 2] if len(z) else np.zeros(z.shape[1])
        return Frame(origin, self.drift.centre(x))

    def check(self, sites: Sites) -> None:
        if not sites.all_plain:
            self.kernel.check_differentiable(sites.orders.reshape(-1, sites.x.shape[1]))

    def known_part(self, sites: Sites) -> Floats | float:
        """What the known mean adds to each functional."""
        return sites.of_constants(self.mean) if np.count_nonzero(self.mean) else 0.0

    def basis(self, sites: Sites, centre: Floats) -> Floats:
        """(n, drift columns)."""
        if sites.all_plain or not len(self.drift):
            return self.drift.at_points(sites.x, sites.response, centre)
        scales = [element.scales.min() for element in self.kernel.elements if element.profile.family == "power"]
        steps = np.where(np.isfinite(self.resolution), self.resolution, min(scales, default=1.0))
        return self.drift.at_atoms(self._atoms(sites), centre, steps)

    def columns(self, sites: Sites, origin: Floats) -> Floats:
        if self.kernel.linear is not None:
            return compiled.linear_columns(
                np.ascontiguousarray(sites.x), np.ascontiguousarray(sites.response), origin, self.kernel.linear
            )
        return compiled.as_columns(self.kernel.embed(sites.x, sites.response, origin), sites.response)

    def records(self, sites: Sites, origin: Floats, rows: Rows | None = None) -> Floats:
        """(n, fields) for the local kernels; with `rows`, their responses and noise too."""
        embedded = self.kernel.embed(sites.x, sites.response, origin)
        end = RESPONSE + 1 + embedded.shape[1]
        records = np.zeros((len(sites), end + len(self.drift.variables)))
        if rows is not None:
            records[:, 0], records[:, 1] = rows.y - self.known_part(sites), self.noise.of(rows)
        records[:, RESPONSE], records[:, RESPONSE + 1 : end] = sites.response, embedded
        records[:, end:] = self.drift.values(sites.x)
        return records

    def cross(self, a: Sites, b: Sites, origin: Floats, b_columns: Floats | None = None) -> Floats:
        """(len(a), len(b)) covariances, as a view whose rows are padded."""
        out = np.empty((len(a), -(-len(b) // LANES) * LANES))
        b_columns = self.columns(b, origin) if b_columns is None else b_columns
        compiled.cross(self.program, b_columns if a is b else self.columns(a, origin), b_columns, False, out)
        out = out[:, : len(b)]
        if not (a.all_plain and b.all_plain):
            wanted = ~(a.plain[:, None] & b.plain)
            i, j = np.nonzero(np.triu(wanted) if a is b else wanted)
            out[i, j] = self.pairs(a, i, b, j, origin)
            if a is b:
                out[j, i] = out[i, j]
        return out

    def variance(self, sites: Sites, origin: Floats) -> Floats:
        """(n,) each functional's covariance with itself."""
        variance = self.kernel.sills[sites.response]
        if sites.all_plain:
            return variance
        # The covariance is stationary, so one of each shape is enough; on the sphere, by latitude.
        space = self.kernel.space
        latitude = [sites.x[:, space.index(space.lonlat[1])]] if space.lonlat else []
        shapes = np.column_stack([sites.parts.reshape(len(sites), -1), sites.response, *latitude])
        _, first, shape = np.unique(digest(np.zeros(len(sites), np.int64), shapes), True, True)
        distinct, each = sites[first], np.arange(len(first))
        return self.pairs(distinct, each, distinct, each, origin)[shape]

    def pairs(self, a: Sites, i: Ints, b: Sites, j: Ints, origin: Floats) -> Floats:
        """cov(a[i], b[j]) for any functionals. The cost follows the product of their atoms."""
        out = np.zeros(len(i))
        i, j = np.ascontiguousarray(i, np.int64), np.ascontiguousarray(j, np.int64)
        seconds = self._atoms(b)
        for first in self._atoms(a):
            for second in seconds:
                if any(first.orders) or any(second.orders):
                    out += self._derivative_pairs(first, i, second, j)
                else:
                    compiled.add_pair_sums(
                        self.program,
                        self._atom_columns(first, origin, 1.0),
                        first.start,
                        first.weight,
                        self._atom_columns(second, origin, -1.0),
                        second.start,
                        second.weight,
                        i,
                        j,
                        out,
                    )
        return out

    def _atoms(self, sites: Sites) -> list[Atoms]:
        space = self.kernel.space
        return atoms.expand(sites, self.resolution, space.index(space.lonlat[1]) if space.lonlat else None)

    def _atom_columns(self, group: Atoms, origin: Floats, side: float) -> Floats:
        embedded = self.kernel.embed(group.x, group.response, origin)
        for element, (first, _) in zip(self.kernel.elements, self.kernel.spans, strict=True):
            if element.profile.family == "nugget":  # it averages out over any stretch
                embedded[group.spread[:, element.factors].any(axis=1), first] = side * 1e150
        return compiled.as_columns(embedded, group.response)

    def _derivative_pairs(self, first: Atoms, i: Ints, second: Atoms, j: Ints) -> Floats:
        across = np.diff(second.start)[j]
        sizes = np.diff(first.start)[i] * across
        ends, out = np.cumsum(sizes), np.zeros(len(i))
        for begin in range(0, int(sizes.sum()), _ATOM_PAIRS):
            number = np.arange(begin, min(begin + _ATOM_PAIRS, ends[-1]))
            pair = np.searchsorted(ends, number, "right")
            down, along = np.divmod(number - (ends[pair] - sizes[pair]), across[pair])
            p, q = first.start[i[pair]] + down, second.start[j[pair]] + along
            values = derivative_covariance(
                self.kernel,
                (first.x[p], first.response[p], first.orders),
                (second.x[q], second.response[q], second.orders),
            )
            out[pair[0] : pair[-1] + 1] += np.bincount(pair - pair[0], values * first.weight[p] * second.weight[q])
        return out


@lru_cache(maxsize=16)
def _tables(listed: tuple[profiles.Profile, ...]) -> Floats:
    tables = aligned(len(listed) * profiles.TABLE_ROWS * LANES).reshape(len(listed), -1, LANES)
    for at, profile in enumerate(listed):
        tables[at] = profiles.table(profile)
    return tables
