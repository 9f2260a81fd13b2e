"""What `check` and `study show` say of the factors that matter and of the probability of failure.

Each function imports the library when it runs, since help must not wait for NumPy.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from onlinekrig.cli.study_flags import DISTRIBUTION_HELP, distributions_of, values_of
from onlinekrig.errors import InputError

if TYPE_CHECKING:
    from onlinekrig.design.study import Study
    from onlinekrig.inference.variation.failure import FailureProbability, Limits
    from onlinekrig.inference.variation.sobol import Sensitivity
    from onlinekrig.model import Model

_MOST_LISTED = 12  # factors in the text; JSON has all


@dataclass
class VariationOptions:
    distribution: Annotated[list[str] | None, Option(metavar="NAME=...", help=DISTRIBUTION_HELP)] = None
    fails_above: Annotated[
        str | None, Option(metavar="[NAME=]NUMBER", help="Also give the probability of a response above this.")
    ] = None
    fails_below: Annotated[
        str | None, Option(metavar="[NAME=]NUMBER", help="Also give the probability of a response below this.")
    ] = None

    @property
    def are_given(self) -> bool:
        return bool(self.distribution) or self.fails_above is not None or self.fails_below is not None


@dataclass(frozen=True)
class Variation:
    """What was found."""

    sensitivity: "Sensitivity | None"
    failure: "FailureProbability | None"

    def as_keys(self) -> dict[str, Any]:
        """For a JSON report."""
        keys: dict[str, Any] = {"sensitivity": self.sensitivity and self.sensitivity.to_json()}
        return keys if self.failure is None else keys | {"failure_probability": self.failure.to_dict()}

    def as_text(self) -> str:
        """A paragraph to follow a report, or nothing."""
        lines: list[str] = []
        notes: list[str] = []
        if self.sensitivity is not None and len(self.sensitivity.factors) > 1:
            lines += _index_lines(self.sensitivity)
            notes += self.sensitivity.warnings
        if self.failure is not None:
            lines.append(self.failure.text)
            notes += self.failure.warnings
        lines += [f"Note: {note}" for note in dict.fromkeys(notes)]
        return "\n\n" + "\n".join(lines) if lines else ""


def of_model(model: "Model", options: VariationOptions) -> Variation:
    from onlinekrig.inference.variation import of_state
    from onlinekrig.model import fitted_state_of

    state = fitted_state_of(model)
    functions = partial(of_state.sensitivity, state), partial(of_state.failure_probability, state)
    return _variation(*functions, options, model.responses)


def of_study(study: "Study", options: VariationOptions, as_json: bool) -> Variation:
    """The text of a study's outlook has the probability under its own distributions already."""
    from onlinekrig.design.study import plan_of
    from onlinekrig.design.study_variation import failure_of, sensitivity_of

    plan = plan_of(study)
    has_own_limit = plan.level is not None if options.distribution else as_json and plan.distributions is not None
    return _variation(
        partial(sensitivity_of, study), partial(failure_of, study), options, plan.responses, has_own_limit
    )


def _variation(
    sensitivity: Callable[..., "Sensitivity"],
    failure: Callable[..., "FailureProbability"],
    options: VariationOptions,
    responses: Sequence[str],
    has_own_limit: bool = False,
) -> Variation:
    """Ask the two functions of a model or a study. Indices that nobody asked for are quick, or left out."""
    from onlinekrig.inference.variation.sampling import FEW_POINTS, Effort

    distributions = distributions_of(options.distribution)
    response, limits = _limits(options, responses)
    if options.are_given:
        probability = failure(distributions, limits, response, Effort()) if limits.sides or has_own_limit else None
        return Variation(sensitivity(distributions, None, Effort()), probability)
    try:
        probability = failure(None, limits, None, Effort()) if has_own_limit else None
        return Variation(sensitivity(None, None, Effort(points=FEW_POINTS)), probability)
    except InputError:  # as with too few results; the rest of the report stands without this part
        return Variation(None, None)


def _limits(options: VariationOptions, responses: Sequence[str]) -> tuple[str | None, "Limits"]:
    """The response that fails, which is the first unless one is named, and its limits."""
    from onlinekrig.inference.variation.failure import Limits

    named: dict[str, dict[str, object]] = {}
    for side, text in (("above", options.fails_above), ("below", options.fails_below)):
        if text is not None:
            ((response, limit),) = values_of([text], responses, f"--fails-{side}").items()
            named.setdefault(response, {})[side] = limit
    if len(named) > 1:
        raise InputError("--fails-above and --fails-below must be of the same response")
    if not named:
        return None, Limits()
    ((response, sides),) = named.items()
    return response, Limits.checked(sides.get("above"), sides.get("below"))


def _index_lines(found: "Sensitivity") -> list[str]:
    import numpy as np

    width = max(map(len, found.factors))
    lines = []
    for response, indices in found.indices.items():
        if not np.isfinite(indices).all():
            continue
        lines.append(f"Shares of the variance of {response}, alone and with interactions, with 95% intervals")
        largest_first = np.argsort(-indices[:, 3], kind="stable")
        for at in largest_first[:_MOST_LISTED]:
            first, total = (f"{share:4.0%} ({low:.0%} to {high:.0%})" for share, low, high in indices[at].reshape(2, 3))
            lines.append(f"  {found.factors[at]:<{width}}  {first:<20} {total}")
        if len(indices) > _MOST_LISTED:
            lines.append(f"  and {len(indices) - _MOST_LISTED} factors with less")
    return lines
