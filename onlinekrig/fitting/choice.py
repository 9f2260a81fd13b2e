"""Choosing a covariance's shape, one step at a time, by a penalized criterion.

The simplest shape is fitted first. Richer anisotropies and then richer structures and cycles challenge it,
and each takes over only if it gains enough to pay for its added unknowns.

Where the rows are dense and noisy, a fit on them only says which to pool and what the noise is. The shape is
then chosen and fitted on the pools.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

from onlinekrig.engines import blas
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.summaries.summary import FEW_AXES, covarying_axes
from onlinekrig.field.covariances import Covariance
from onlinekrig.fitting import forms, sharing
from onlinekrig.fitting.cycles import periods_in_sight
from onlinekrig.fitting.dips import dip_in_sight
from onlinekrig.fitting.forms import Cycle, Shape
from onlinekrig.fitting.optimize import Optimum, optimize
from onlinekrig.fitting.pools import in_pools
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.shrinkage import strength_of_pull
from onlinekrig.fitting.template import Template
from onlinekrig.fitting.unknowns import Key
from onlinekrig.fitting.vecchia import Conditionals

EXACT_CHOICE_ROWS = 400  # beyond this, shapes are compared by Vecchia's likelihood
EXACT_FIT_ROWS = 2000  # and beyond this, the chosen one is fitted by it too
_EXACT_FIT_FUNCTIONALS = EXACT_FIT_ROWS // 4  # derivatives and blocks cost more than point values
_EXACT_FIT_POOLS = EXACT_FIT_ROWS // 2  # their fit comes on top of one on the rows
_THREADED_ROWS = 700  # smaller matrices are factored faster by one thread

# The most terms of Vecchia's likelihood that each stage evaluates.
_FIRST_FIT_TERMS = 1500
_CHOICE_TERMS = 6000
_FINAL_FIT_TERMS = 24_000
# With cycles a term has more neighbours, and costs several times as much.
_CYCLE_CHOICE_TERMS = 2000
_CYCLE_FINAL_FIT_TERMS = 4000
_ASSEMBLED_TERMS = 500  # with functionals or correlated errors, which the compiled kernel does not cover

_CHOICE_TOLERANCE = 0.02  # in log-likelihood units; rough, as it only has to rank shapes
_FINAL_TOLERANCE = 1e-3
_CYCLE_TOLERANCE = 0.15  # for both, by Vecchia's likelihood: the many unknowns trade off along nearly flat valleys
_PRIOR_FADES_BY_ROWS = 300
_FEWEST_ROWS_FOR_STRUCTURE = 40  # fewer cannot tell two terms apart
_MOST_AXES_FOR_THREE_SCALES = 3
_NESTED = ("two scales", "three scales")
_THIRD_SCALE_RATIO = 20  # the third term starts this many times longer than the second
_SMALLEST_START_NOISE = 1e-4  # as a share of the readings' variance
_PENALTY_EXTRA_ROWS = 7  # keeps the penalty at log(8) ≈ 2 or more for the smallest samples
# For each unknown of a cycle that the periodogram has already shown. Neighbours see only part of its gain.
_PENALTY_IN_SIGHT = 2.0
_PENALTY_OF_LEVEL = 4.0  # likewise, but nothing has shown it before
_PENALTY_OF_ANGLE = 1.5  # in a small sample that is known to be anisotropic, where a wrong direction costs more

Values = Mapping[Key, float]


@dataclass(frozen=True)
class Choice:
    """A shape and its fit."""

    shape: Shape
    optimum: Optimum
    is_final: bool = False  # whether it was fitted on the best likelihood that is affordable


@dataclass(frozen=True)
class Chooser:
    """Chooses what `given` leaves open; with None, the whole covariance.

    Throughout, `terms` are those of Vecchia's likelihood, and None stands for the exact criterion.
    """

    given: Covariance | None
    problem: Problem

    @property
    def prior_weight(self) -> float:
        """The weight of the weak prior. It fades out for a covariance that the user named, whose fit is textbook."""
        if self.given is None:
            return 1.0
        if self.problem.pools is not None:  # few pools stand for many rows
            return 0.0
        return max(1 - len(self.problem.rows) / _PRIOR_FADES_BY_ROWS, 0.0)

    @cached_property
    def _periods(self) -> list[float]:
        """Those of the cycles that are worth a fit."""
        if self.given is not None or len(self.problem.rows) < _FEWEST_ROWS_FOR_STRUCTURE:
            return []
        return periods_in_sight(self.problem)

    def choose(self) -> Choice:
        """Compare the shapes, and fit the best of them."""
        simplest = Shape("none" if forms.has_open_anisotropy(self.given, self.problem) else "by factor")
        first, terms = self._fit_simplest(simplest)
        # Among many factors, one term may miss those of weak effect, and its pools would hide them from all rivals.
        has_few_axes = covarying_axes(first.optimum.prior.kernel) <= FEW_AXES
        on_pools = self.on_pools(first.optimum.prior, _CHOICE_TERMS) if has_few_axes else None
        if on_pools is None:
            best = self._try_richer(first, terms)
        else:
            best = on_pools._try_richer(*on_pools._fit_simplest(simplest))
        return self.finish(best.shape, best.optimum.values, best if best.is_final else None)

    def finish(self, shape: Shape, start: Values, on_rows: Choice | None = None) -> Choice:
        """Fit one shape from a good start: on the rows unless that is done, and then on any pools of them."""
        on_rows = on_rows or self._fit_closely(shape, start)
        on_pools = self.on_pools(on_rows.optimum.prior, _final_terms(shape))
        return on_rows if on_pools is None else on_pools._fit_closely(shape, start)

    def on_pools(self, prior: Prior, terms: int = _FINAL_FIT_TERMS) -> "Chooser | None":
        """The chooser for the pools under `prior`, a fit on at most so many terms. None if pools would not help."""
        if len(self.problem.rows) <= EXACT_FIT_ROWS:
            return None
        pooled = in_pools(self.problem, prior, self._affordable(terms))
        return None if pooled is None else replace(self, problem=pooled)

    def _affordable(self, terms: int) -> int:
        """So many terms, or fewer where the compiled kernel does not cover them."""
        return _ASSEMBLED_TERMS if self.problem.batches or not self.problem.rows.sites.all_plain else terms

    def _try_richer(self, best: Choice, terms: Conditionals | None) -> Choice:
        if forms.has_open_anisotropy(self.given, self.problem):
            best = self._try_anisotropies(best, terms)
        if forms.may_dip(self.given):
            best, terms = self._try_dip(best, terms)
        if self.given is None:
            single = best.optimum.values
            best = self._try_structures(best, terms)
            best = self._try_third_scale(best, terms)
            best = self._try_cycles(best, single)
        return best

    def _fit_closely(self, shape: Shape, start: Values) -> Choice:
        """Fit one shape on the best likelihood that is affordable."""
        problem = self.problem
        terms = self._terms(shape, start, _final_terms(shape))
        form = forms.form_of(self.given, shape, problem)
        most_exact_rows = EXACT_FIT_ROWS if problem.rows.sites.all_plain else _EXACT_FIT_FUNCTIONALS
        if problem.pools is not None:
            most_exact_rows = min(most_exact_rows, _EXACT_FIT_POOLS)
        if len(problem.rows) <= most_exact_rows:
            with blas.single_thread(len(problem.rows) < _THREADED_ROWS):
                optimum = optimize(form, problem, start, guide=terms, prior_weight=self.prior_weight, pull=shape.pull)
        else:
            with blas.single_thread():
                tolerance = _CYCLE_TOLERANCE if shape.cycles else _FINAL_TOLERANCE
                optimum = optimize(
                    form,
                    problem,
                    start,
                    terms=terms,
                    prior_weight=self.prior_weight,
                    tolerance=tolerance,
                    pull=shape.pull,
                )
        return Choice(shape, optimum)

    def _fit_simplest(self, shape: Shape) -> tuple[Choice, Conditionals | None]:
        """The first fit, and the terms on which its rivals are to be compared with it."""
        terms = self._terms(shape, {}, _FIRST_FIT_TERMS)
        best = self._fit(shape, {}, terms)
        if terms is not None:
            # The neighbours were picked in a metric that was only a guess, so pick them again.
            terms = self._terms(shape, best.optimum.values, _CYCLE_CHOICE_TERMS if self._periods else _CHOICE_TERMS)
            return self._fit(shape, best.optimum.values, terms), terms
        # Small samples have several optima: also start short, and start long and noisy.
        template = best.optimum.template
        usual = template.named(template.start)
        for start in (_scaled(usual, scale=0.15), _scaled(usual, scale=3.0, noise=15.0)):
            best = self._challenge(best, shape, start, None)
        return best, None

    def _try_anisotropies(self, isotropic: Choice, terms: Conditionals | None) -> Choice:
        start = isotropic.optimum.values
        if terms is not None or self.given is not None:
            return self._contest(isotropic, [(Shape("by factor"), start), (Shape("rotated"), start)], terms)
        best = self._challenge(isotropic, Shape("by factor"), start, terms)
        if best is not isotropic:
            return self._challenge(best, Shape("rotated"), start, None, _PENALTY_OF_ANGLE)
        return self._shrunk(isotropic, self._fit(Shape("rotated"), start, None))

    def _shrunk(self, isotropic: Choice, turned: Choice) -> Choice:
        """A fit between these two, for a sample too small to rule either out."""
        added = len(turned.optimum.theta) - len(isotropic.optimum.theta)
        gain = isotropic.optimum.cost - turned.optimum.cost
        if gain > added * _penalty_per_unknown(len(self.problem.rows)):
            return turned
        pull = strength_of_pull(self.problem, turned.optimum.values, gain, added)
        return isotropic if pull is None else self._fit(replace(turned.shape, pull=pull), turned.optimum.values, None)

    def _try_dip(self, held: Choice, terms: Conditionals | None) -> tuple[Choice, Conditionals | None]:
        """Tilt the covariance along thin beds, if any are in sight. Also returns the terms for later rivals."""
        is_isotropic = held.shape.anisotropy == "none"
        dip = dip_in_sight(self.problem, None if is_isotropic else held.optimum.prior.resolution)
        if dip is None:
            return held, terms
        best = self._challenge(held, Shape("dipping", across=dip.across), dip.start, terms)
        if len(forms.bedded_factors(self.problem)) > 2:
            start = dip.start if best is held else best.optimum.values
            best = self._challenge(best, Shape("dipping and rotated", across=dip.across), start, terms)
        if held.optimum.cost - best.optimum.cost < _PENALTY_IN_SIGHT:  # a turned fit may have found the same
            return held, terms
        if terms is None:
            return best, None
        # The neighbours were picked across the beds, so pick them again.
        terms = self._terms(best.shape, best.optimum.values, _CYCLE_CHOICE_TERMS if self._periods else _CHOICE_TERMS)
        return self._fit(best.shape, best.optimum.values, terms), terms

    def _try_structures(self, single: Choice, terms: Conditionals | None) -> Choice:
        structures = self._structures(single.optimum.values)
        rivals = [(replace(single.shape, structure=structure), start) for structure, start in structures]
        return self._contest(single, rivals, terms)

    def _contest(self, best: Choice, rivals: list[tuple[Shape, Values]], terms: Conditionals | None) -> Choice:
        """Challenge the best so far with each shape in turn, from its start. A cluster fits them side by side."""
        fits = sharing.ahead([partial(self._fit, shape, start, terms) for shape, start in rivals])
        for (shape, _), fit in zip(rivals, fits, strict=True):
            if shape == best.shape and len(self.problem.rows) > EXACT_FIT_ROWS:
                continue  # large samples reach the same optimum from either start
            best = self._better(best, fit(), terms)
        return best

    def _structures(self, single: Values) -> list[tuple[str, Values]]:
        """Richer structures, each with a start made from the values of the single term's fit."""
        problem = self.problem
        if len(problem.rows) < _FEWEST_ROWS_FOR_STRUCTURE:
            return []
        # With several responses the first term has two amplitudes: its matrix and its variance.
        has_matrix = any(key.kind == "deviation" for key in single)
        second_sizes = _moved(single, ("variance", "deviation", "link"), owner=2 if has_matrix else 1)
        second_scales = _moved(single, ("scale",), owner=1)
        with_longer_term = {
            **_scaled(single, scale=0.6, size=0.5),
            **_scaled(second_sizes, size=0.5),
            **_scaled(second_scales, scale=8),
        }
        with_shorter_term = {
            **_scaled(single, scale=2, size=0.7, noise=0.5),
            **_scaled(second_sizes, size=0.3),
            **_scaled(second_scales, scale=0.2),
        }
        structures: list[tuple[str, Values]] = [("two scales", with_longer_term), ("two scales", with_shorter_term)]
        if problem.space.time_index is not None and len(problem.space.axes) > 1:
            structures.append(("separable", {}))
            structures.append(("layered", _layered_start(single)))
        return structures

    def _try_third_scale(self, best: Choice, terms: Conditionals | None) -> Choice:
        """Add a very long term to two scales. Neighbours barely feel a trend across the region, but gaps do.

        Nor do they feel a level that all places share and that wanders with time, but forecasts do.
        """
        problem = self.problem
        if best.shape.structure != "two scales" or terms is None:
            return best
        if len(problem.space.axes) > _MOST_AXES_FOR_THREE_SCALES or len(problem.responses) != 1:
            return best
        if not terms.is_sampled:
            return self._add_long_term(best, terms)
        # Few terms feel it, so a small sample of them would hide its gain.
        terms = self._terms(best.shape, best.optimum.values, _FINAL_FIT_TERMS)
        best = self._add_long_term(self._fit(best.shape, best.optimum.values, terms), terms)
        return replace(best, is_final=len(problem.rows) > EXACT_FIT_ROWS and problem.pools is None)

    def _add_long_term(self, best: Choice, terms: Conditionals | None) -> Choice:
        problem = self.problem
        is_space_time = problem.space.time_index is not None and len(problem.space.axes) > 1
        if is_space_time and not self._periods:  # a cycle brings its own level
            shape = replace(best.shape, structure="two scales and a level")
            with_level = self._challenge(best, shape, best.optimum.values, terms, _PENALTY_OF_LEVEL)
            if with_level is not best:
                return with_level
        start = dict(best.optimum.values)
        for key, value in best.optimum.values.items():
            if key.kind == "scale" and key.owner == 1:
                start[key._replace(owner=2)] = _THIRD_SCALE_RATIO * value
        start[Key("variance", 2)] = float(problem.variances[0])
        return self._challenge(best, replace(best.shape, structure="three scales"), start, terms)

    def _try_cycles(self, held: Choice, single: Values) -> Choice:
        """Add each cycle of the calendar that shows in the periodogram, if it earns its place.

        `single` holds the values of the single term's fit.
        """
        has_places = len(self.problem.space.axes) > 1
        best = held
        for period in self._periods:
            # The shared cycle is a term of its own. One term for both would go to whichever part has more rows to
            # show for it, and that is the differences between places, however small.
            shared = Cycle(period, by_place=False)
            terms = self._terms(_with_cycle(best.shape, shared), best.optimum.values, _CYCLE_CHOICE_TERMS)
            if terms is not None:  # these reach into other cycles, and all shapes must be judged on the same
                best = self._fit(best.shape, best.optimum.values, terms)
            best = self._challenge(best, _with_cycle(best.shape, shared), best.optimum.values, terms, _PENALTY_IN_SIGHT)
            if has_places and best.shape.cycles == (shared,) and best.shape.structure in _NESTED:
                # A long term may have won only by standing in for the cycle.
                best = self._challenge(best, replace(best.shape, structure="layered"), _layered_start(single), terms)
            if has_places:
                by_place = _with_cycle(best.shape, Cycle(period, by_place=True))
                best = self._challenge(best, by_place, best.optimum.values, terms)
        return best if best.shape.cycles else held

    def _challenge(
        self, held: Choice, shape: Shape, start: Values, terms: Conditionals | None, penalty: float | None = None
    ) -> Choice:
        """Fit a rival shape, and return it if it gains enough over the one held: `penalty` for each added unknown."""
        return self._better(held, self._fit(shape, start, terms), terms, penalty)

    def _better(self, held: Choice, rival: Choice, terms: Conditionals | None, penalty: float | None = None) -> Choice:
        added = len(rival.optimum.theta) - len(held.optimum.theta)
        needed = _CHOICE_TOLERANCE + added * (penalty or _penalty_per_unknown(len(self.problem.rows)))
        gain = held.optimum.cost - rival.optimum.cost
        if gain > needed and added and terms is not None and terms.is_sampled:
            # The gain is estimated from a sample of the terms, so it must also beat its standard error.
            gains = held.optimum.term_costs - rival.optimum.term_costs
            needed += math.sqrt((terms.weights * (terms.weights - 1)) @ gains**2)
        return rival if gain > needed else held

    def _fit(self, shape: Shape, start: Values, terms: Conditionals | None) -> Choice:
        """A rough fit, good enough to compare shapes by."""
        problem = self.problem
        form = forms.form_of(self.given, shape, problem)
        lifted = dict(start)
        for key, value in start.items():
            if key.kind == "noise":  # a noise that has fallen to nothing has no gradient to rise again by
                lifted[key] = max(value, _SMALLEST_START_NOISE * problem.channel_variances[key.owner])
        tolerance = _CYCLE_TOLERANCE if shape.cycles and terms is not None else _CHOICE_TOLERANCE
        with blas.single_thread():
            optimum = optimize(
                form, problem, lifted, terms=terms, prior_weight=self.prior_weight, tolerance=tolerance, pull=shape.pull
            )
        return Choice(shape, optimum)

    def _terms(self, shape: Shape, values: Values, most: int) -> Conditionals | None:
        """At most `most` terms, with neighbours in the metric of `values`. None where the rows are few."""
        problem = self.problem
        if len(problem.rows) <= EXACT_CHOICE_ROWS:
            return None
        template = Template(forms.form_of(self.given, shape, problem), problem)
        return Conditionals.choose(problem, template.prior(template.start_from(values)), self._affordable(most))


def _final_terms(shape: Shape) -> int:
    return _CYCLE_FINAL_FIT_TERMS if shape.cycles else _FINAL_FIT_TERMS


def _with_cycle(shape: Shape, cycle: Cycle) -> Shape:
    return replace(shape, cycles=(*shape.cycles, cycle))


def _layered_start(single: Values) -> Values:
    return _scaled(single, size=0.6, noise=0.7)


def _penalty_per_unknown(rows: int) -> float:
    """The log likelihood that an added unknown must gain.

    It is about twice that of the BIC (Schwarz, 1978), as a lighter one predicts worse from small samples.
    """
    return math.log(rows + _PENALTY_EXTRA_ROWS)


def _scaled(values: Values, scale: float = 1.0, size: float = 1.0, noise: float = 1.0) -> dict[Key, float]:
    """`values` with its scales, its variances and its noises each multiplied by a factor."""
    factors = {"scale": scale, "variance": size, "deviation": size, "noise": noise}
    return {key: value * factors.get(key.kind, 1.0) for key, value in values.items()}


def _moved(values: Values, kinds: tuple[str, ...], owner: int) -> dict[Key, float]:
    """The values of some kinds, handed to another owner."""
    return {key._replace(owner=owner): value for key, value in values.items() if key.kind in kinds}
