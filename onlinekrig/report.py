"""The report on a fitted model, as users get it."""

from typing import TYPE_CHECKING, Any, TypeAlias

from numpy.typing import ArrayLike

from onlinekrig.aliases import PathLike
from onlinekrig.fitting.uncertainty import Estimated
from onlinekrig.inference.findings import Findings, as_dict, as_text
from onlinekrig.inference.queries import DEFAULT_BINS
from onlinekrig.stream.state import State

if TYPE_CHECKING:
    from matplotlib.figure import Figure  # slow to load

JsonObject: TypeAlias = dict[str, Any]
"""Text, numbers, None, and lists and dictionaries of those, by name: what `json.dumps` takes."""


class Report:
    """How far to trust one version of a model. `Model.fit` and `Model.report` return it.

    Each part is computed when it is first read. Print the report to see them all.

    Parameters
    ----------
    state : State
        The fitted version to report on. A model passes its own.

    Examples
    --------
    >>> import numpy as np
    >>> import onlinekrig as ok
    >>> x = np.linspace(0, 10, 60)
    >>> model = ok.Model(["x"], covariance=ok.Gaussian())
    >>> seen = model.observe(x, np.sin(x) + np.random.default_rng(0).normal(0, 0.1, 60))
    >>> report = model.fit()
    >>> report.cross_validation["y"]["skill"] > 0.9
    True
    >>> report.warnings
    []
    """

    def __init__(self, state: State) -> None:
        self._findings = Findings(state)

    @property
    def parameters(self) -> list[Estimated]:
        """The parameters that were estimated, in the units of the factors and responses.

        Each has a `name`, a `value`, a `std_error`, and a `bound`, which is "lower" or "upper" if the
        value is at one and else empty.
        """
        return self._findings.parameters

    @property
    def log_likelihood(self) -> float:
        """The value of the model's `criterion` on the observations held; higher is better."""
        return self._findings.log_likelihood

    @property
    def practical_range(self) -> dict[str, float]:
        """By factor, the distance at which the correlation has fallen to 0.05; infinite if it never does.

        It is in the factor's unit: seconds for a time, and km for longitude and latitude.
        """
        return self._findings.practical_range

    @property
    def cross_validation(self) -> dict[str, dict[str, float]]:
        """By response, the scores of predicting each of up to 10,000 observations from the others.

        `rmse` and `crps` are in the response's unit. `skill` is the share of the variance explained,
        and `coverage` the share of readings inside their 95% intervals. They describe places as near
        to the data as the data are to each other; gaps are harder.
        """
        return self._findings.cross_validation

    @property
    def cluster_validation(self) -> dict[str, dict[str, float]]:
        """The scores of `cross_validation` when whole clusters are left out, which describe the gaps.

        It has only the responses whose readings lie on lines, tracks, boreholes or contours, or in clumps.
        """
        return self._findings.cluster_validation

    @property
    def importance(self) -> dict[str, float]:
        """By factor, its share of the change in the predicted mean when the factors are shuffled in turn."""
        return self._findings.importance

    @property
    def warnings(self) -> list[str]:
        """Reasons for doubt, as sentences: nearly pure noise, a parameter at its bound, outliers and so on."""
        return self._findings.warnings

    def plot(
        self, path: PathLike | None = None, *, bins: int | ArrayLike = DEFAULT_BINS, cutoff: float | None = None
    ) -> "Figure":
        """Draw each response's variograms, leave-one-out errors and calibration, and the factors' importance.

        Parameters
        ----------
        path : str or Path, optional
            A .png, .svg, .pdf or .jpg file to save the picture in. Without it, pyplot can show the figure.
        bins : int or array_like, default 15
            The variograms' number of distance classes, or their edges, as for `Model.variogram`.
        cutoff : float, optional
            Their greatest distance.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from onlinekrig.plots import check_plots, figures  # these load matplotlib

        return figures.drawn(path, lambda figure: check_plots.check_figure(self._findings, figure, bins, cutoff))

    def to_dict(self) -> JsonObject:
        """The whole report, ready for JSON.

        Returns
        -------
        dict
            Every part under its name, and `observations`, `engine`, `covariance` and `criterion`.
            A number that is not finite is None.
        """
        return as_dict(self._findings)

    def __repr__(self) -> str:
        return as_text(self._findings)
