"""How far to trust a fitted model, in numbers and in plain words."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from onlinekrig.engines.exact import ExactEngine
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.uncertainty import Estimated, log_criterion, standard_errors
from onlinekrig.inference import diagnostics
from onlinekrig.stream.observations import robust
from onlinekrig.stream.state import State


class Report:
    """Of one version of a model. Each part is computed when it is first read; print it for all."""

    def __init__(self, state: State) -> None:
        self._state = state

    @cached_property
    def parameters(self) -> list[Estimated]:
        """Those that were estimated, in the user's units: name, value, std_error, bound."""
        state = self._state
        return standard_errors(state.setup.covariance, self._problem, state.fitted_parameters)

    @cached_property
    def log_likelihood(self) -> float:
        """The value of the model's criterion on the observations held."""
        return log_criterion(self._problem, self._state.fitted_parameters) if len(self._state.readings) else 0.0

    @cached_property
    def practical_range(self) -> dict[str, float]:
        """By factor, the distance at which the correlation has fallen to 0.05."""
        return diagnostics.practical_ranges(self._state)

    @cached_property
    def cross_validation(self) -> dict[str, dict[str, float]]:
        """By response: leave-one-out `rmse`, `crps`, `skill` and the `coverage` of 95% intervals."""
        return {
            name: errors.summary() for name, errors in zip(self._state.setup.responses, self._left_out, strict=True)
        }

    @cached_property
    def importance(self) -> dict[str, float]:
        """By factor, its share of the variation in the predicted mean."""
        return diagnostics.importance(self._state)

    @cached_property
    def warnings(self) -> list[str]:
        state, found = self._state, []
        parameters = state.fitted_parameters
        for name, known, errors, transform in zip(
            state.setup.responses, parameters.variance_known, self._left_out, state.setup.transform, strict=True
        ):
            if known:
                found += _about_errors(name, errors, transform is not None)
            else:
                found.append(f"{name} has not varied beyond its drift, so its variance is not yet known.")
        found += [message for estimated in self.parameters if (message := _about_bound(estimated))]
        if not state.setup.is_kriging:
            found.append(
                "These figures are those of plain kriging with this covariance, before bounds, non-negative weights "
                "or support vectors."
            )
        if not parameters.converged:
            found.append(
                "The search for the parameters did not converge; they may not be the best. Give starts or fix some."
            )
        if state.estimated and len(state.readings) < 10 + 2 * len(self.parameters):
            found.append(f"With only {len(state.readings)} observations, the parameters are rough guesses.")
        if state.fitted_engine.jitter:
            found.append(
                "The covariance matrix is numerically singular, so each variance was raised by "
                f"{state.fitted_engine.jitter:.0e} of itself."
            )
        return found

    @cached_property
    def _problem(self) -> Problem:
        state, batch = self._state, self._state.readings.all()
        return state.problem(
            state.engine_rows(robust.without_outliers(batch) if state.setup.robust else batch, doubted=False)[0]
        )

    @cached_property
    def _left_out(self) -> list[diagnostics.LeftOut]:
        return diagnostics.left_out(self._state)

    def plot(self, path: str | Path | None = None) -> Any:
        """Draw variograms, leave-one-out errors and calibration, and return the matplotlib figure."""
        from onlinekrig.plots import check_plots, map_plots as plots

        figure = check_plots.check_figure(self, plots.new_figure(path))
        if path is not None:
            plots.save_figure(figure, path)
        return figure

    def to_dict(self) -> dict[str, Any]:
        """Everything, ready for JSON: what is not finite is None."""
        state = self._state
        whole: dict[str, Any] = json_ready(
            {
                "observations": len(state.readings),
                "engine": "exact" if isinstance(state.engine, ExactEngine) else "local",
                "covariance": repr(state.fitted_parameters.covariance),
                "parameters": [estimated._asdict() for estimated in self.parameters],
                "criterion": state.setup.criterion,
                **{
                    name: getattr(self, name)
                    for name in ("log_likelihood", "practical_range", "cross_validation", "importance", "warnings")
                },
            }
        )
        return whole

    def __repr__(self) -> str:
        state = self._state
        parameters, engine = state.fitted_parameters, "exact" if isinstance(state.engine, ExactEngine) else "local"
        lines = [f"{len(state.readings):,} observations, {engine} engine", f"Covariance: {parameters.covariance!r}"]
        if any(len(each.levels) or len(each.x) for each in parameters.calibrations):
            lines.append("The variance adapts to the predicted level or to the errors nearby.")
        if parameters.transform is not None:
            lines.append(
                f"Box-Cox exponent: {', '.join(f'{e:.3g}' for e in parameters.transform.exponent)}; parameters are on "
                "that scale."
            )
        width = max((len(estimated.name) for estimated in self.parameters), default=0)
        lines += ["", "Estimated parameters, with standard errors"] * bool(width)
        lines += [f"  {e.name:<{width}}  {e.value:>11.5g} ± {e.std_error:.2g}" for e in self.parameters]
        ranges = ", ".join(
            f"{name} {distance:.3g}" if np.isfinite(distance) else f"{name} unlimited"
            for name, distance in self.practical_range.items()
        )
        shares = ", ".join(
            f"{name} {share:.0%}" for name, share in sorted(self.importance.items(), key=lambda item: -item[1])
        )
        lines += ["", f"Practical range: {ranges or 'none'}", f"Factors by importance: {shares}"]
        for name, scores in self.cross_validation.items():
            if np.isfinite(scores["rmse"]):
                lines.append(
                    f"Leave-one-out {name}: RMSE {scores['rmse']:.4g}, skill {scores['skill']:.0%}, 95% intervals "
                    f"cover {scores['coverage']:.1%}"
                )
        return "\n".join(lines + [""] * bool(self.warnings) + [f"Warning: {warning}" for warning in self.warnings])


def json_ready(value: Any) -> Any:
    """Plain lists and numbers, with None for what JSON cannot hold."""
    if isinstance(value, np.ndarray | np.generic):
        return json_ready(value.tolist())
    if isinstance(value, dict):
        return {key: json_ready(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(each) for each in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _about_errors(name: str, errors: diagnostics.LeftOut, transformed: bool) -> list[str]:
    n, found = len(errors.observed), []
    if n < 10 or not errors.observed.var():
        return []
    summary = errors.summary()
    if summary["skill"] < 0.05 + 3 / n:
        found.append(
            f"{name} is nearly pure noise: other observations explain {max(summary['skill'], 0):.0%} of its variance, "
            "so the map "
            "is close to flat. The readings are too far apart or too noisy, or a factor that matters is missing."
        )
    skewness = float(np.mean((errors.observed - errors.observed.mean()) ** 3) / errors.observed.std() ** 3)
    if not transformed and abs(skewness) > 1 + np.sqrt(6 / n):
        advice = " Consider transform='log' or 'boxcox'." if skewness > 0 and errors.observed.min() > 0 else ""
        found.append(f"{name} is skewed (skewness {skewness:.1f}), so symmetric intervals fit it poorly.{advice}")
    if summary["coverage"] < 0.92 - 2 * np.sqrt(0.0475 / n):
        found.append(
            f"The 95% intervals for {name} cover only {summary['coverage']:.0%} of the readings left out: they are "
            "too narrow."
        )
    if wild := np.count_nonzero(np.abs(errors.scores) > 6):
        found.append(
            f"{wild} of {n:,} readings of {name} are over 6 standard deviations from their prediction. If they are "
            "faults, consider robust=True."
        )
    return found


def _about_bound(estimated: Estimated) -> str:
    if not estimated.bound:
        return ""
    kind = estimated.name.split(": ")[-1].partition("[")[0]
    meanings = {
        ("noise", "lower"): "the readings look exact",
        ("nu", "upper"): "the field looks as smooth as can be told",
        ("scale", "upper"): "the response hardly changes along it, or changes as a trend",
        ("scale", "lower"): "the field changes faster than the readings resolve",
        ("variance", "lower"): "this term adds nothing",
    }
    return (
        f"{estimated.name} is at its {estimated.bound} bound: "
        f"{meanings.get((kind, estimated.bound), 'the data would take it further')}."
    )
