"""The default's choice of anisotropy against two simpler rules, and on thin beds that dip."""

from collections.abc import Callable
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np

import onlinekrig as ok
from common import arguments, row, scores
from onlinekrig.arrays import Floats
from onlinekrig.fitting.choice import Choice, Chooser
from onlinekrig.fitting.forms import Shape

Field = Callable[[Floats], Floats]

WAVES = 400
NOISE = 0.1  # a standard deviation, in a field of variance one


def wave_field(rng: np.random.Generator, embedding: Floats) -> Field:
    """A Matérn 3/2 field of variance one, in which a lag h counts as `embedding @ h` scales."""
    waves = rng.normal(size=(WAVES, len(embedding))) / np.sqrt(rng.chisquare(3, (WAVES, 1)) / 3) @ embedding
    phases = rng.random(WAVES) * 2 * np.pi
    return lambda x: np.sqrt(2 / WAVES) * np.cos(x @ waves.T + phases).sum(axis=1)


def always_turned(chooser: Chooser, isotropic: Choice, terms: None) -> Choice:
    return chooser._fit(Shape("rotated"), isotropic.optimum.values, terms)


def all_or_nothing(chooser: Chooser, isotropic: Choice, terms: None) -> Choice:
    best = isotropic
    for anisotropy in ("by factor", "rotated"):
        best = chooser._challenge(best, Shape(anisotropy), isotropic.optimum.values, terms)
    return best


def small_sample_scores(ratio: float, seed: int, count: int = 70) -> list[float]:
    """The CRPS of the default, of a fit that always turns, and of a choice between all and nothing."""
    rng = np.random.default_rng(seed)
    angle = rng.uniform(0, np.pi)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    field = wave_field(rng, turn / (0.2 * ratio ** np.array([[0.5], [-0.5]])))
    x, at = rng.random((count, 2)), rng.random((400, 2))
    y = field(x) + rng.normal(0, NOISE, count)
    found = []
    for rule in (None, always_turned, all_or_nothing):
        with (
            patch.object(Chooser, "_try_anisotropies", rule) if rule else nullcontext(),
            patch("onlinekrig.fitting.forms.may_dip", return_value=False) if rule else nullcontext(),
        ):
            model = ok.Model(["x", "y"])
            model.observe(x, y)
            predicted = model.predict(at)
        found.append(scores(field(at), predicted.mean, predicted.std)[1])
    return found


def small() -> None:
    """70 points of fields that are turned at random, with 30 seeds for each ratio of the scales."""
    row("ratio", "default", "always turned", "all or nothing", "default over the better")
    for ratio in (1, 4):
        default, *others = np.mean([small_sample_scores(ratio, seed) for seed in range(30)], axis=0).tolist()
        row(ratio, default, *others, default / min(others))


def beds() -> None:
    """16 boreholes through beds that are a thirteenth as thick as the holes are deep, and dip in any direction."""
    row("width over depth", "RMSE", "with the true covariance", "ratio")
    for seed, depth in enumerate((1.0, 10.0, 100.0, 1000.0)):
        rng = np.random.default_rng(seed)
        direction = rng.uniform(0, 2 * np.pi)
        slopes = 1.2 * depth / 1000 * np.array([np.cos(direction), np.sin(direction)])
        tilt = np.arctan(slopes[0])
        angles = np.degrees([0, tilt, np.arctan(slopes[1] * np.cos(tilt))])
        scales = [600, 600, depth / 13 / np.sqrt(1 + slopes @ slopes)]
        field = wave_field(rng, np.array([[1 / 600, 0, 0], [0, 1 / 600, 0], np.append(-slopes, 1) * 13 / depth]))
        x = np.column_stack([np.repeat(rng.random((16, 2)) * 1000, 20, axis=0), np.tile(np.linspace(0, depth, 20), 16)])
        y, at = field(x) + rng.normal(0, NOISE, len(x)), rng.random((400, 3)) * [1000, 1000, depth]
        errors = []
        for options in ({}, {"covariance": ok.Matern(1.5, 1, scales, angle=angles.tolist()), "noise": NOISE**2}):
            model = ok.Model(["x", "y", "z"], **options)
            model.observe(x, y)
            errors.append(float(np.sqrt(np.mean((model.predict(at).mean - field(at)) ** 2))))
        row(1000 / depth, *errors, errors[0] / errors[1])


if __name__ == "__main__":
    arguments(__doc__, {"small": small, "beds": beds})
