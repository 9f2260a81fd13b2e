"""How far to trust a fitted state, in numbers and in plain words. `Report` presents these to users."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from onlinekrig.fitting.clusters import Clusters
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.uncertainty import Estimated, Fitted, log_criterion, standard_errors
from onlinekrig.inference import advice, clustered, diagnostics, habits, serial_errors, wrapping
from onlinekrig.inference.code_warnings import about_codes
from onlinekrig.inference.diagnostics import LeftOut
from onlinekrig.inference.screened import about_copies_and_strays
from onlinekrig.stream.intervals import assumed, estimation
from onlinekrig.stream.intervals.scores import log_likelihood_gap
from onlinekrig.stream.observations.kind import is_angle
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.screening import review
from onlinekrig.stream.state import State

# Each threshold of a warning has a margin for chance, which shrinks as the readings grow in number.
_LEAST_READINGS = 10  # with fewer, the errors say nothing
_READINGS_PER_PARAMETER = 2  # beyond those, before an estimate is more than a guess
_LEAST_SKILL = 0.05
_CHANCE_SKILL = 3  # about this over n is what a fit to pure noise can seem to explain
_LEAST_COVERAGE = 0.92  # of 95% intervals
_COVERAGE_VARIANCE = 0.0475  # of whether one reading is inside: 0.95 · 0.05

_MEANING_OF_BOUND = {
    ("noise", "lower"): "the readings look exact",
    ("nu", "upper"): "the field looks as smooth as can be told",
    ("scale", "upper"): "the response hardly changes along it, or changes as a trend",
    ("scale", "lower"): "the field changes faster than the readings resolve",
    ("variance", "lower"): "this term adds nothing",
}


class Findings:
    """The measurements of one fitted state, each computed when it is first read. `Report` describes them."""

    def __init__(self, state: State) -> None:
        self.state = state

    @cached_property
    def parameters(self) -> list[Estimated]:
        return standard_errors(self.fitted) if self.state.fitted_parameters.values else []

    @cached_property
    def fitted(self) -> Fitted:
        """The estimate of a state that has one, with all that it was made from."""
        problem = replace(self._problem, hidden=estimation.noise_evidence(self.state, self._counted))
        return Fitted.of(self.state.setup.covariance, problem, self.state.fitted_parameters)

    @cached_property
    def log_likelihood(self) -> float:
        if not len(self.state.readings):
            return 0.0
        of_stand_ins = log_criterion(self._problem, self.state.fitted_parameters)
        return of_stand_ins + log_likelihood_gap(self.state, self._counted)

    @cached_property
    def practical_range(self) -> dict[str, float]:
        return diagnostics.practical_ranges(self.state)

    @cached_property
    def left_out(self) -> dict[str, LeftOut]:
        """By response, its readings with their predictions from the other observations."""
        return dict(zip(self.state.setup.responses, diagnostics.left_out(self.state), strict=True))

    @cached_property
    def cross_validation(self) -> dict[str, dict[str, float]]:
        return {response: errors.summary() for response, errors in self.left_out.items()}

    @cached_property
    def cluster_validation(self) -> dict[str, dict[str, float]]:
        responses = self.state.setup.responses
        return {
            responses[at]: clustered.left_out(self.state, each).summary()
            for at, each in self._clusters.items()
            if not is_angle(self.state, at)
        }

    @cached_property
    def _clusters(self) -> dict[int, Clusters]:
        return clustered.clusters_by_response(self.state)

    @cached_property
    def importance(self) -> dict[str, float]:
        return diagnostics.importance(self.state)

    @cached_property
    def assumptions(self) -> list[str]:
        """The warnings about what was assumed of the readings. They cost little, so every command prints them."""
        found: list[str] = []
        found += assumed.warnings(self.state)
        found += habits.warnings(self.state)
        found += about_copies_and_strays(self.state)
        found += wrapping.warnings(self.state)
        found += clustered.warnings(self.state, self._clusters)
        return found

    @cached_property
    def warnings(self) -> list[str]:
        about_responses = list(self._warnings_about_responses())
        about_bounds = [_warning_about_bound(estimated) for estimated in self.parameters if estimated.bound]
        codes = about_codes(self.state, self.state.readings.all())
        return [*codes, *self.assumptions, *about_responses, *about_bounds, *self._warnings_about_the_fit()]

    @cached_property
    def _counted(self) -> Batch:
        return review.counted(self.state, self.state.readings.all())

    @cached_property
    def _problem(self) -> Problem:
        return self.state.problem(self.state.rows_for_fitting(self._counted))

    def _warnings_about_responses(self) -> Iterator[str]:
        for position, (response, errors) in enumerate(self.left_out.items()):
            if self.state.fitted_parameters.variance_known[position]:
                yield from _warnings_about_errors(self.state, position, errors)
            else:
                yield f"{response} has not varied beyond its drift, so its variance is not yet known."

    def _warnings_about_the_fit(self) -> Iterator[str]:
        state = self.state
        if not state.setup.is_kriging:
            yield (
                "These figures are those of plain kriging with this covariance, before bounds, non-negative weights "
                "or support vectors."
            )
        yield from serial_errors.warnings(state)
        if not state.fitted_parameters.converged:
            yield "The search for the parameters did not converge; they may not be the best. Give starts or fix some."
        enough = _LEAST_READINGS + _READINGS_PER_PARAMETER * len(self.parameters)
        if state.estimated and len(state.readings) < enough:
            yield f"With only {len(state.readings)} observations, the parameters are rough guesses."
        if state.fitted_engine.jitter:
            yield (
                "The covariance matrix is numerically singular, so each variance was raised by "
                f"{state.fitted_engine.jitter:.0e} of itself."
            )


def _warnings_about_errors(state: State, position: int, errors: LeftOut) -> Iterator[str]:
    """What the leave-one-out errors of one response give reason to doubt."""
    response = state.setup.responses[position]
    observed = errors.observed
    n = len(observed)
    if n < _LEAST_READINGS or not observed.var():
        return
    summary = errors.summary()

    if summary["skill"] < _LEAST_SKILL + _CHANCE_SKILL / n:
        yield (
            f"{response} is nearly pure noise: other observations explain {max(summary['skill'], 0):.0%} of its "
            "variance, so the map is close to flat. The readings are too far apart or too noisy, or a factor that "
            "matters is missing."
        )

    coverage_error = np.sqrt(_COVERAGE_VARIANCE / n)
    if summary["coverage"] < _LEAST_COVERAGE - 2 * coverage_error:
        yield (
            f"The 95% intervals for {response} cover only {summary['coverage']:.0%} of the readings left out: they are "
            "too narrow."
        )

    yield from advice.about_tails(state, position, errors)


def _warning_about_bound(estimated: Estimated) -> str:
    """What it means that a parameter ended at a bound of its search."""
    # A name may have its term before it and its factor after it, as in "Gaussian 1: scale[x]".
    kind = estimated.name.split(": ")[-1].partition("[")[0]
    meaning = _MEANING_OF_BOUND.get((kind, estimated.bound), "the data would take it further")
    return f"{estimated.name} is at its {estimated.bound} bound: {meaning}."


def as_dict(findings: Findings) -> dict[str, Any]:
    """All findings, ready for JSON."""
    state = findings.state
    whole = {
        "observations": len(state.readings),
        "engine": state.fitted_engine.name,
        "covariance": repr(state.fitted_parameters.covariance),
        "parameters": [estimated._asdict() for estimated in findings.parameters],
        "criterion": state.setup.criterion,
        "log_likelihood": findings.log_likelihood,
        "practical_range": findings.practical_range,
        "cross_validation": findings.cross_validation,
        "cluster_validation": findings.cluster_validation,
        "importance": findings.importance,
        "warnings": findings.warnings,
    }
    return {name: json_ready(value) for name, value in whole.items()}


def json_ready(value: object) -> object:
    """Plain lists and numbers, with None for the numbers that JSON cannot hold."""
    if isinstance(value, np.ndarray | np.generic):
        return json_ready(value.tolist())
    if isinstance(value, dict):
        return {key: json_ready(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(each) for each in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None
    return value


def as_text(findings: Findings) -> str:
    """The findings for a reader, in paragraphs: the model, its parameters, its skill and the warnings."""
    paragraphs = [
        _model_lines(findings.state),
        _parameter_lines(findings.parameters),
        _skill_lines(findings),
        [f"Warning: {warning}" for warning in findings.warnings],
    ]
    return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)


def _model_lines(state: State) -> list[str]:
    parameters = state.fitted_parameters
    lines = [
        f"{len(state.readings):,} observations, {state.fitted_engine.name} engine",
        f"Covariance: {parameters.covariance!r}",
    ]
    if any(len(calibration.levels) or len(calibration.x) for calibration in parameters.calibrations):
        lines.append("The variance adapts to the predicted level or to the errors nearby.")
    for kind in state.kinds:
        lines += kind.describe(parameters)
    return lines


def _parameter_lines(parameters: list[Estimated]) -> list[str]:
    if not parameters:
        return []
    width = max(len(each.name) for each in parameters)
    rows = [f"  {each.name:<{width}}  {each.value:>11.5g} ± {each.std_error:.2g}" for each in parameters]
    return ["Estimated parameters, with standard errors", *rows]


def _skill_lines(findings: Findings) -> list[str]:
    ranges = ", ".join(
        f"{factor} {distance:.3g}" if np.isfinite(distance) else f"{factor} unlimited"
        for factor, distance in findings.practical_range.items()
    )
    largest_first = sorted(findings.importance.items(), key=lambda item: -item[1])
    shares = ", ".join(f"{factor} {share:.0%}" for factor, share in largest_first)
    lines = [f"Practical range: {ranges or 'none'}", f"Factors by importance: {shares}"]
    lines += score_lines("Leave-one-out", findings.cross_validation)
    return lines + score_lines("Leave-cluster-out", findings.cluster_validation)


def score_lines(title: str, by_response: dict[str, dict[str, float]]) -> list[str]:
    """A line for each response that has scores."""
    return [
        f"{title} {response}: RMSE {scores['rmse']:.4g}, skill {scores['skill']:.0%}, 95% intervals "
        f"cover {scores['coverage']:.1%}"
        for response, scores in by_response.items()
        if np.isfinite(scores["rmse"])
    ]
