"""Choosing a covariance's shape, one step at a time, by a penalized criterion."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from onlinekrig.engines import blas
from onlinekrig.field.covariances import Covariance
from onlinekrig.fitting import forms
from onlinekrig.fitting.forms import Shape
from onlinekrig.fitting.optimize import Optimum, optimize
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.template import Key, Template
from onlinekrig.fitting.vecchia import Conditionals

EXACT_CHOICE_ROWS = 400  # beyond this, shapes are compared by Vecchia's likelihood
EXACT_FIT_ROWS = 2000  # and beyond this, the chosen one is fitted by it too
_CHOICE_TERMS, _FIT_TERMS = 6000, 24_000
_ROUGH = 0.02  # the tolerance while shapes are compared

Values = Mapping[Key, float]


@dataclass(frozen=True)
class Choice:
    shape: Shape
    optimum: Optimum


@dataclass(frozen=True)
class Chooser:
    given: Covariance | None
    problem: Problem

    @property
    def prior_weight(self) -> float:
        """The weak prior fades out for a covariance that the user named, whose fit is then textbook."""
        return 1.0 if self.given is None else max(1 - len(self.problem.rows) / 300, 0.0)

    def choose(self) -> Choice:
        open_anisotropy = forms.has_open_anisotropy(self.given, self.problem)
        shape = Shape("none" if open_anisotropy else "by factor")
        terms = self._terms(shape, {}, _CHOICE_TERMS // 4)
        best = self._fit(shape, {}, terms)
        if terms is None:  # small samples have several optima: also start short, and start long and noisy
            for scale, noise in ((0.15, 1.0), (3.0, 15.0)):
                template = best.optimum.template
                start = _scaled(template.named(template.start), scale=scale, noise=noise)
                best = self._better(best, self._fit(shape, start, terms), terms)
        else:  # the neighbours were picked in a metric that was only a guess
            terms = self._terms(shape, best.optimum.values, _CHOICE_TERMS)
            best = self._fit(shape, best.optimum.values, terms)
        first = best.optimum.values
        for anisotropy in ("by factor", "rotated") if open_anisotropy else ():
            best = self._better(best, self._fit(Shape(anisotropy), first, terms), terms)
        if self.given is None:
            single = best
            for structure, guess in self._structures(single):
                if structure == best.shape.structure and len(self.problem.rows) > EXACT_FIT_ROWS:
                    continue  # large samples reach the same optimum from either start
                best = self._better(best, self._fit(replace(single.shape, structure=structure), guess, terms), terms)
            if (
                best.shape.structure == "two scales"
                and terms is not None
                and len(self.problem.space.axes) <= 3
                and len(self.problem.responses) == 1
            ):
                # Neighbours barely feel a trend across the whole region, but gaps do.
                wide = {
                    key._replace(owner=2): 20 * value
                    for key, value in best.optimum.values.items()
                    if key[:2] == ("scale", 1)
                }
                guess = {**best.optimum.values, **wide, Key("variance", 2): float(self.problem.variances[0])}
                best = self._better(best, self._fit(replace(best.shape, structure="three scales"), guess, terms), terms)
        return self.finish(best.shape, best.optimum.values)

    def finish(self, shape: Shape, start: Values) -> Choice:
        """Fit one shape on the best likelihood that is affordable, from a good start."""
        guide = self._terms(shape, start, _FIT_TERMS)
        form, exact = forms.form_of(self.given, shape, self.problem), len(self.problem.rows) <= self._exact_rows
        with blas.single_thread(not exact or len(self.problem.rows) < 700):
            return Choice(
                shape,
                optimize(
                    form,
                    self.problem,
                    start,
                    terms=None if exact else guide,
                    guide=guide if exact else None,
                    prior_weight=self.prior_weight,
                ),
            )

    @property
    def _exact_rows(self) -> int:
        return EXACT_FIT_ROWS if self.problem.rows.sites.all_plain else EXACT_FIT_ROWS // 4

    def _terms(self, shape: Shape, values: Values, most: int) -> Conditionals | None:
        problem = self.problem
        if len(problem.rows) <= EXACT_CHOICE_ROWS:
            return None
        template = Template(forms.form_of(self.given, shape, problem), problem)
        compiled = problem.rows.sites.all_plain and not problem.batches
        return Conditionals.choose(
            problem, problem.prior(*template.build(template.start_from(values))), most if compiled else 500
        )

    def _fit(self, shape: Shape, start: Values, terms: Conditionals | None) -> Choice:
        form = forms.form_of(self.given, shape, self.problem)
        # A noise that has fallen to nothing has no gradient to rise again by.
        start = {
            key: max(value, 1e-4 * self.problem.channel_variances[key.owner]) if key.kind == "noise" else value
            for key, value in start.items()
        }
        with blas.single_thread():
            return Choice(
                shape,
                optimize(form, self.problem, start, terms=terms, prior_weight=self.prior_weight, tolerance=_ROUGH),
            )

    def _better(self, held: Choice, rival: Choice, terms: Conditionals | None) -> Choice:
        added = len(rival.optimum.theta) - len(held.optimum.theta)
        # Twice the BIC, as a lighter penalty predicts worse from small samples.
        needed = _ROUGH + added * math.log(len(self.problem.rows) + 7)
        if terms is not None and terms.weights.max() > 1:  # the gain must also beat its sampling error
            gains = held.optimum.term_costs - rival.optimum.term_costs
            needed += math.sqrt((terms.weights * (terms.weights - 1)) @ gains**2) * bool(added)
        return rival if held.optimum.cost - rival.optimum.cost > needed else held

    def _structures(self, single: Choice) -> list[tuple[str, Values]]:
        """Richer structures, each with a start made from the single term's fit."""
        problem, values = self.problem, single.optimum.values
        if len(problem.rows) < 40:
            return []
        second = 2 if any(key.kind == "deviation" for key in values) else 1  # the next term's amplitude
        sizes = {
            key._replace(owner=second): v for key, v in values.items() if key.kind in ("variance", "deviation", "link")
        }
        scales = {key._replace(owner=1): v for key, v in values.items() if key.kind == "scale"}
        found: list[tuple[str, Values]] = [
            (
                "two scales",
                {**_scaled(values, scale=0.6, size=0.5), **_scaled(sizes, size=0.5), **_scaled(scales, scale=8)},
            ),
            (
                "two scales",
                {
                    **_scaled(values, scale=2, size=0.7, noise=0.5),
                    **_scaled(sizes, size=0.3),
                    **_scaled(scales, scale=0.2),
                },
            ),
        ]
        if problem.space.time_index is not None and len(problem.space.axes) > 1:
            found += [("separable", {}), ("layered", _scaled(values, size=0.6, noise=0.7))]
        return found


def _scaled(values: Values, scale: float = 1.0, size: float = 1.0, noise: float = 1.0) -> dict[Key, float]:
    factors = {"scale": scale, "variance": size, "deviation": size, "noise": noise}
    return {key: value * factors.get(key.kind, 1.0) for key, value in values.items()}
