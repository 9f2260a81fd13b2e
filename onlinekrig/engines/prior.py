"""All that is assumed before any data: covariance, drift and noise, applied to functionals."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.engines.compiled import covariance as compiled
from onlinekrig.engines.compiled.local import NOISE, RESPONSE, Basis, Y
from onlinekrig.engines.compiled.simd import LANES
from onlinekrig.engines.merged_terms import merged_program
from onlinekrig.engines.rows import Noise, Rows
from onlinekrig.engines.uncompiled.covariance import aligned, as_columns, cross, linear_columns
from onlinekrig.engines.uncompiled.hashing import digest
from onlinekrig.field import atoms, profiles
from onlinekrig.field.atoms import Atoms
from onlinekrig.field.drift import Drift
from onlinekrig.field.jets import PointDerivatives, derivative_covariance
from onlinekrig.field.kernel import Kernel
from onlinekrig.field.profile_table import TABLE_ROWS
from onlinekrig.field.sites import Sites

_ATOM_PAIRS = 1 << 16  # differentiated at a time, which bounds the memory of their jets
_ORIGIN_SAMPLE = 1000  # points whose median is the origin, which need only be somewhere among the data
_FAR_AWAY = 1e150  # beyond any embedded point, and yet the square of twice this is finite


class Estimates(NamedTuple):
    """Kriging's answer for n targets."""

    mean: Floats
    variance: Floats
    status: Array  # the bits of `Status`


class Frame(NamedTuple):
    """Where coordinates and the drift's variables are measured from."""

    origin: Floats
    centre: Floats


@dataclass(frozen=True)
class Prior:
    """Says how any two functionals covary, and what each makes of the drift."""

    kernel: Kernel
    drift: Drift
    noise: Noise
    mean: Floats  # (responses,) the known mean, which is zero where there is a drift
    fixed_resolution: Floats | None = None  # keeps blocks' nodes still while a fit moves the scales

    @cached_property
    def program(self) -> compiled.Program:
        """The kernel, as the compiled code takes it."""
        kernel = self.kernel
        return compiled.Program(
            spans=kernel.spans,
            caps=np.concatenate([element.caps for element in kernel.elements]),
            tables=_tables(tuple(element.profile for element in kernel.elements)),
            closed=np.array([element.profile.closed_form for element in kernel.elements]),
            members=np.array([element for summand in kernel.summands for element in summand.elements]),
            bounds=np.cumsum([0, *(len(summand.elements) for summand in kernel.summands)]),
            coefficients=kernel.coefficients,
        )

    @cached_property
    def merged_program(self) -> compiled.Program:
        """`program` with as few terms as can be. Making it takes a millisecond, which only many covariances repay."""
        return merged_program(self.kernel, self.program)

    @cached_property
    def compiled_drift(self) -> Basis:
        """The drift, as the compiled code takes it."""
        drift = self.drift
        return Basis(
            exponents=drift.exponents,
            shiftable=drift.shiftable,
            essential=np.tile(drift.essential, drift.responses),
            sills=np.array(self.kernel.sills),
        )

    @cached_property
    def resolution(self) -> Floats:
        """(d,) the shortest distance along each factor that the nodes of a block must resolve."""
        if self.fixed_resolution is not None:
            return self.fixed_resolution
        return atoms.resolution(self.kernel)

    def frame(self, x: Floats) -> Frame:
        """A frame in the midst of these points."""
        z = self.kernel.space.coordinates(x[:: len(x) // _ORIGIN_SAMPLE + 1])
        origin = np.sort(z, axis=0)[len(z) // 2] if len(z) else np.zeros(z.shape[1])
        return Frame(origin, self.drift.centre(x))

    def check(self, sites: Sites) -> None:
        """Refuse derivatives that the field does not have."""
        if not sites.all_plain:
            self.kernel.check_differentiable(sites.orders.reshape(-1, sites.x.shape[1]))

    def known_part(self, sites: Sites) -> Floats | float:
        """What the known mean adds to each functional."""
        return sites.of_constants(self.mean) if np.count_nonzero(self.mean) else 0.0

    def basis(self, sites: Sites, centre: Floats) -> Floats:
        """(n, drift columns) each functional, applied to each term of the drift."""
        if sites.all_plain or not len(self.drift):
            return self.drift.at_points(sites.x, sites.response, centre)
        # A drift function is differenced over a part of the resolution, or else of an intrinsic term's scale.
        scales = [element.scales.min() for element in self.kernel.elements if element.profile.is_intrinsic]
        steps = np.where(np.isfinite(self.resolution), self.resolution, min(scales, default=1.0))
        return self.drift.at_atoms(self.atoms_of(sites), centre, steps)

    def columns(self, sites: Sites, origin: Floats) -> Floats:
        """The sites' places as the columns that `compiled.cross` takes."""
        if self.kernel.linear is not None:
            return linear_columns(
                np.ascontiguousarray(sites.x), np.ascontiguousarray(sites.response), origin, self.kernel.linear
            )
        return as_columns(self.kernel.embed(sites.x, sites.response, origin), sites.response)

    def records(self, sites: Sites, origin: Floats, rows: Rows | None = None) -> Floats:
        """(n, fields) the records that the local kernels take; with `rows`, with values and noise too."""
        embedded = self.kernel.embed(sites.x, sites.response, origin)
        embedding_start = RESPONSE + 1
        drift_start = embedding_start + embedded.shape[1]
        records = np.zeros((len(sites), drift_start + len(self.drift.variables)))
        if rows is not None:
            records[:, Y] = rows.y - self.known_part(sites)
            records[:, NOISE] = self.noise.of(rows)
        records[:, RESPONSE] = sites.response
        records[:, embedding_start:drift_start] = embedded
        records[:, drift_start:] = self.drift.values(sites.x)
        return records

    def cross(self, a: Sites, b: Sites, origin: Floats, b_columns: Floats | None = None) -> Floats:
        """(len(a), len(b)) covariances, as a view whose rows are padded. `b_columns` saves embedding b."""
        if b_columns is None:
            b_columns = self.columns(b, origin)
        a_columns = b_columns if a is b else self.columns(a, origin)
        vectors = (len(b) + LANES - 1) // LANES
        padded = np.empty((len(a), vectors * LANES))
        cross(self.program, a_columns, b_columns, False, padded)
        out = padded[:, : len(b)]
        if a.all_plain and b.all_plain:
            return out
        # So far every site has been taken for a point value.
        is_wrong = ~(a.plain[:, None] & b.plain)
        i, j = np.nonzero(np.triu(is_wrong) if a is b else is_wrong)
        out[i, j] = self.pairs(a, i, b, j, origin)
        if a is b:
            out[j, i] = out[i, j]
        return out

    def variance(self, sites: Sites, origin: Floats) -> Floats:
        """(n,) each functional's covariance with itself."""
        if sites.all_plain:
            return self.kernel.sills[sites.response]
        # The covariance is stationary, so one of each shape is enough; on the sphere, by latitude.
        traits = [sites.parts.reshape(len(sites), -1), sites.response]
        if self._latitude is not None:
            traits.append(sites.x[:, self._latitude])
        shapes = digest(np.zeros(len(sites), np.int64), np.column_stack(traits))
        _, first_of_shape, shape_of_site = np.unique(shapes, return_index=True, return_inverse=True)
        distinct = sites[first_of_shape]
        each = np.arange(len(distinct))
        return self.pairs(distinct, each, distinct, each, origin)[shape_of_site]

    def pairs(self, a: Sites, i: Ints, b: Sites, j: Ints, origin: Floats) -> Floats:
        """cov(a[i], b[j]) for any functionals. The cost follows the product of their atoms."""
        out = np.zeros(len(i))
        i = np.ascontiguousarray(i, np.int64)
        j = np.ascontiguousarray(j, np.int64)
        seconds = self.atoms_of(b)
        for first in self.atoms_of(a):
            for second in seconds:
                if any(first.orders) or any(second.orders):
                    out += self._derivative_pairs(first, i, second, j)
                else:
                    compiled.add_pair_sums(
                        self.program,
                        self._atom_columns(first, origin, _FAR_AWAY),
                        first.start,
                        first.weight,
                        self._atom_columns(second, origin, -_FAR_AWAY),
                        second.start,
                        second.weight,
                        i,
                        j,
                        out,
                    )
        return out

    def atoms_of(self, sites: Sites) -> list[Atoms]:
        """The sites as weighted point values and point derivatives, by the order of the derivative."""
        return atoms.expand(sites, self.resolution, self._latitude)

    @property
    def _latitude(self) -> int | None:
        """Which factor it is, on the sphere."""
        space = self.kernel.space
        return space.index(space.lonlat[1]) if space.lonlat else None

    def _atom_columns(self, group: Atoms, origin: Floats, far_away: float) -> Floats:
        """A nugget averages out over any stretch. So for it, an atom that stands for one lies `far_away`."""
        embedded = self.kernel.embed(group.x, group.response, origin)
        for element, (first_column, _) in zip(self.kernel.elements, self.kernel.spans, strict=True):
            if element.profile.is_white:
                is_spread = group.spread[:, element.factors].any(axis=1)
                embedded[is_spread, first_column] = far_away
        return as_columns(embedded, group.response)

    def _derivative_pairs(self, first: Atoms, i: Ints, second: Atoms, j: Ints) -> Floats:
        """`pairs` for two groups of atoms, of which at least one holds derivatives.

        Each pair of sites has a rectangle of pairs of atoms. These are numbered right through, so
        that a chunk is of the same size however many atoms a site has.
        """
        widths = np.diff(second.start)[j]
        sizes = np.diff(first.start)[i] * widths
        ends = np.cumsum(sizes)
        starts = ends - sizes
        total = int(sizes.sum())
        out = np.zeros(len(i))
        for begin in range(0, total, _ATOM_PAIRS):
            numbers = np.arange(begin, min(begin + _ATOM_PAIRS, total))
            pair = np.searchsorted(ends, numbers, "right")
            row, column = np.divmod(numbers - starts[pair], widths[pair])
            left = first.start[i[pair]] + row
            right = second.start[j[pair]] + column
            values = derivative_covariance(
                self.kernel,
                PointDerivatives(first.x[left], first.response[left], first.orders),
                PointDerivatives(second.x[right], second.response[right], second.orders),
            )
            weighted = values * first.weight[left] * second.weight[right]
            out[pair[0] : pair[-1] + 1] += np.bincount(pair - pair[0], weighted)
        return out


@lru_cache(maxsize=16)
def _tables(listed: tuple[profiles.Profile, ...]) -> Floats:
    """(profiles, TABLE_ROWS, LANES) their tables in one array, where each row is an aligned vector."""
    tables = aligned(len(listed) * TABLE_ROWS * LANES).reshape(len(listed), TABLE_ROWS, LANES)
    for at, profile in enumerate(listed):
        tables[at] = profiles.table(profile)
    return tables
