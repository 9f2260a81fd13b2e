"""Many close targets of the exact engine share their work, and stay within a millionth of the deviation."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pytest
from distributed import Client
from scipy.spatial.distance import cdist

import dense
import onlinekrig as ok
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.expansions import checked
from onlinekrig.engines.expansions.expansion import Expansion
from onlinekrig.field.sites import Sites
from onlinekrig.inference.finishing import targets
from onlinekrig.model import state_of

ROWS, SIDE = 450, 70
SMOOTH = ok.Matern(2.5, 1.0, 0.4)


def square(side=SIDE, low=0.3, high=0.6):
    axis = np.linspace(low, high, side)
    return np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)


def with_column(x, values):
    return np.column_stack([x, np.broadcast_to(values, len(x))])


def surface(x, rng, noise):
    return np.sin(9 * x[:, 0]) * np.cos(7 * x[:, -1]) + rng.normal(0, np.sqrt(noise), len(x))


def model_of(x, y, covariance=SMOOTH, noise=0.01, **options):
    factors = options.pop("factors", list("abcde"[: x.shape[1]]))
    model = ok.Model(factors, covariance=covariance, noise=noise, neighbors=None, **options)
    model.observe(x, y)
    return model


def assert_close(mean, variance, expected_mean, expected_variance, round_off=0.0):
    deviation = np.sqrt(np.maximum(expected_variance, 0))
    assert (np.abs(mean - expected_mean) <= 1e-6 * deviation + round_off).all()
    assert (np.abs(variance - expected_variance) <= 2e-6 * deviation**2 + round_off).all()


def share_expanded(model, at):
    """The share of the targets that expansions answer, once those answers are shown to be the plain ones."""
    state = state_of(model)
    engine, sites = state.fitted_engine, targets(state, at)[0]
    found, answered = checked.predict(engine, sites, threads=1)
    plain = engine.predict_plainly(sites[answered])
    assert_close(found.mean[answered], found.variance[answered], plain.mean, plain.variance)
    np.testing.assert_array_equal(found.status[answered], plain.status)
    return answered.mean()


@dataclass
class Case:
    """Rows in the unit cube and targets in a part of its first two factors, before `place` moves both."""

    covariance: Any = SMOOTH
    noise: float = 0.01
    options: dict = field(default_factory=dict)
    factors: int = 2
    place: Any = np.asarray
    rest: Any = lambda at: 0.4  # the targets' further factors
    least_share: float = 0.95


def stations(x):
    """Thirty places, each read at many times."""
    return np.column_stack([x[np.arange(len(x)) % 30, :2], x[:, 2]]) if np.ptp(x[:, 2]) else x


CASES = {
    "rough": Case(ok.Exponential(1.0, 0.1)),
    "rough without noise": Case(ok.Exponential(1.0, 0.3), noise=0.0),
    "smooth with little noise": Case(ok.Gaussian(1.0, 0.2), noise=1e-5, least_share=0.8),
    "smooth with hardly any": Case(ok.Gaussian(1.0, 0.2), noise=1e-10, least_share=0.0),
    "smooth without noise": Case(noise=0.0, least_share=0.5),
    "short beside long": Case(SMOOTH + ok.Gaussian(0.5, 0.002)),
    "nugget": Case(SMOOTH + ok.Nugget(0.1)),
    "cubic": Case(ok.Cubic(1.0, 0.3)),
    "spherical": Case(ok.Spherical(1.0, 0.15)),
    "tiny support": Case(SMOOTH + ok.Wendland(variance=0.3, scale=0.004)),
    "turned": Case(ok.Matern(1.5, 1.0, [0.6, 0.08], angle=30)),
    "product": Case(ok.Exponential(1.0, 0.5, on=["a"]) * ok.Matern(1.5, 1.0, 0.5, on=["b"])),
    "slow cycle": Case(ok.Periodic(0.8, 1.0, 0.8, on=["a"]) * SMOOTH),
    "quick cycle": Case(ok.Periodic(0.013, 0.2, 0.1, on=["a"]) + SMOOTH, least_share=0.0),
    "intrinsic": Case(ok.Power(exponent=1.5, variance=1.0, scale=1.0)),
    "spline": Case(ok.Power(exponent=3.0, variance=30.0, scale=1.0), options={"drift": 1}),
    "known mean": Case(options={"drift": None, "mean": 2.0}),
    "quadratic drift": Case(options={"drift": 2}),
    "covariate": Case(
        ok.Matern(2.5, 1.0, 0.4, on=["a", "b"]),
        options={"drift": ["1", "c"]},
        factors=3,
        rest=lambda at: np.sin(1e4 * at[:, 0] * at[:, 1]),
    ),
    "far from the origin": Case(ok.Matern(2.5, 1.0, 4.0), place=lambda x: 10 * x + [5e6, 1.7e9]),
    "date line": Case(ok.Matern(1.5, 1.0, 900.0), options={"lonlat": ("a", "b")}, place=lambda x: 40 * x + [162, 30]),
    "pole": Case(
        ok.Matern(1.5, 1.0, 900.0),
        options={"lonlat": ("a", "b")},
        place=lambda x: np.column_stack([200 * x[:, 0], 90 - 50 * np.abs(x[:, 1] - 0.3)]),
    ),
    "slice": Case(factors=5),
    "network": Case(
        ok.Matern(1.5, 1.0, 0.4, on=["a", "b"]) * ok.Exponential(1.0, 0.3, on=["c"])
        + ok.Exponential(0.2, 0.02, on=["a", "b"]),
        factors=3,
        place=stations,
    ),
}


def built(case, rng, rows=ROWS, side=SIDE):
    x, at = rng.random((rows, case.factors)), square(side)
    for _ in range(case.factors - 2):
        at = with_column(at, case.rest(at))
    x[:9, :2] = at[rng.choice(len(at), 9, replace=False), :2]  # some nodes lie on readings
    model = model_of(case.place(x), surface(x, rng, case.noise), case.covariance, case.noise, **case.options)
    return model, case.place(at)


@pytest.mark.parametrize("name", CASES)
def test_expansions_answer_as_the_plain_solve_does(name, rng):
    assert share_expanded(*built(CASES[name], rng)) >= CASES[name].least_share


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_nested_boxes_equal_a_dense_solve(noise, rng, monkeypatch):
    monkeypatch.setattr(checked, "_BOX_OPERATIONS", 0)
    x, at = rng.random((600, 2)), square(100)
    x[:5] = at[::2000]
    y = surface(x, rng, noise)
    model = model_of(x, y, ok.Exponential(1.0, 0.2), noise, drift=1)
    expected = dense.krige(lambda a, b: np.exp(-cdist(a, b) / 0.2), x, y, at[::10], noise, dense.linear)
    found = model.predict(at)
    assert_close(found.mean[::10], found.variance[::10], *expected, round_off=1e-12)
    assert share_expanded(model, at) > 0.99


@pytest.mark.parametrize("gap", [1e-8, 1e-7, 1e-6, 1e-5])
def test_readings_that_nearly_coincide_lose_no_digits_around_them(gap, rng):
    x = rng.random((250, 2))
    x[:2] = [[0.41, 0.47], [0.41 + gap, 0.47]]
    model = model_of(x, surface(x, rng, 0.0), ok.Wendland(variance=1.0, scale=0.02), noise=0.0)
    assert share_expanded(model, square(60)) > 0.9 or gap < 1e-6


def test_a_curve_a_volume_and_a_stack_of_planes(rng):
    x = rng.random((300, 3))
    y = surface(x, rng, 0.01)
    assert share_expanded(model_of(x[:, :1], y), rng.random((5000, 1))) > 0.95
    assert share_expanded(model_of(x, y), 0.4 + 0.1 * rng.random((5000, 3))) > 0.95
    assert share_expanded(model_of(x, y), np.vstack([with_column(square(45), at) for at in (0.1, 0.9)])) > 0.95


def test_responses_and_categories_each_have_their_own_expansions(rng):
    x = rng.random((200, 2))
    y = np.column_stack([surface(x, rng, 0.01), 1e6 * surface(x[:, ::-1], rng, 0.01)])
    covariance = ok.Coregional(SMOOTH, [[1, 6e5], [6e5, 1e12]], delay={"a": [0, 0.2]})
    assert share_expanded(model_of(x, y, covariance, [0.01, 1e10], responses=["u", "v"]), square(50)) > 0.95

    def frame(points):
        return {"a": points[:, 0], "b": points[:, 1], "soil": rng.choice(["clay", "sand"], len(points))}

    model = ok.Model(["a", "b", "soil"], categories=["soil"], covariance=SMOOTH, noise=0.01)
    model.observe(frame(x), y[:, 0])
    assert share_expanded(model, frame(square())) > 0.95


def test_rows_that_are_blocks_or_slopes(rng):
    x = rng.random((250, 2))
    model = model_of(x, surface(x, rng, 0.01), ok.Gaussian(1.0, 0.2))
    model.observe(ok.Derivative(x[:3] + 0.01, "a"), [0.5, -1.0, 2.0])
    model.observe(ok.Block([[0.1, 0.1]], [[0.35, 0.9]]), [0.1])
    assert share_expanded(model, square(45)) > 0.95


def test_targets_that_do_not_suit_are_solved_plainly(rng):
    x = rng.random((300, 4))
    model = model_of(x, surface(x, rng, 0.01))
    engine = state_of(model).fitted_engine
    one_place = np.full((4000, 4), 0.5)
    last_bits = one_place + np.spacing(0.5) * rng.integers(3, size=(4000, 1)) * [1, 1, 0, 0]
    with_a_vast_one = np.vstack([with_column(with_column(square(), 0.5), 0.5), [1e99, 0, 0.5, 0.5]])
    for at in (rng.random((4000, 4)), one_place, last_bits, with_a_vast_one):
        np.testing.assert_array_equal(model.predict(at).mean, engine.predict_plainly(Sites.points(at)).mean)


def test_clusters_of_targets_gain_although_strays_lie_between(rng):
    x = rng.random((ROWS, 2))
    at = np.vstack([square(45, 0.0, 0.1), rng.random((50, 2)), square(45, 0.9, 1.0)])
    assert share_expanded(model_of(x, surface(x, rng, 0.01)), at[rng.permutation(len(at))]) > 0.95


@pytest.mark.parametrize("wrong", ["gram", "far_mean"])
@pytest.mark.parametrize("factor", [1 + 1e-6, np.nan])
def test_the_probes_catch_a_wrong_expansion(wrong, factor, rng, monkeypatch):
    model, at = built(Case(), rng, side=45)
    assert share_expanded(model, at) == 1
    predict = Expansion.predict
    monkeypatch.setattr(
        Expansion, "predict", lambda own, sites: predict(replace(own, **{wrong: getattr(own, wrong) * factor}), sites)
    )
    plain = state_of(model).fitted_engine.predict_plainly(Sites.points(at))
    np.testing.assert_array_equal(model.predict(at).mean, plain.mean)


def test_series_that_prove_too_short_are_lengthened(rng, monkeypatch):
    model, at = built(Case(), rng)
    monkeypatch.setattr(checked, "_VARIANCE_CUT", 100 * checked._VARIANCE_CUT)
    assert share_expanded(model, at) > 0.95
    monkeypatch.setattr(checked, "_STRICTER", 1.0)
    assert share_expanded(model, at) < 0.5


def test_threads_change_nothing(rng, monkeypatch):
    monkeypatch.setattr(checked, "_OUTER_TARGETS", 2000)
    model, at = built(Case(), rng)
    engine = state_of(model).fitted_engine
    for one, three in zip(*(engine.predict(Sites.points(at), threads=count) for count in (1, 3)), strict=True):
        np.testing.assert_array_equal(one, three)


def test_a_map_is_expanded_and_follows_its_model(rng, tmp_path, monkeypatch):
    x = rng.random((ROWS, 2))
    y = surface(x, rng, 0.01)
    model = model_of(x[:-1], y[:-1])
    at = square(150, 0.0, 1.0)
    grid = ok.Grid({"a": (0, 1, 150), "b": (0, 1, 150)})
    solved = []
    plainly = ExactEngine.predict_plainly
    monkeypatch.setattr(
        ExactEngine, "predict_plainly", lambda own, at, *rest: solved.append(len(at)) or plainly(own, at, *rest)
    )
    ok.predict_grid(model, grid, tmp_path / "map.zarr", chunks=(128, 128))
    model.observe(x[-1:], y[-1:])
    updated = ok.predict_grid(model, grid, tmp_path / "map.zarr", update=True)
    assert sum(solved) < 0.1 * len(at)
    expected = plainly(state_of(model).fitted_engine, Sites.points(at))
    assert_close(updated["mean"].values.ravel(), updated["std"].values.ravel() ** 2, *expected[:2])


@pytest.mark.long
def test_a_map_is_the_same_on_any_workers_and_when_resumed(rng, tmp_path):
    x = rng.random((ROWS, 2))
    model = model_of(x, surface(x, rng, 0.01))
    grid = ok.Grid({"a": (0, 1, 256), "b": (0, 1, 256)})
    write = partial(ok.predict_grid, model, grid, chunks=(128, 128))

    def interrupt(done, due):
        raise TimeoutError

    local = {"processes": False, "n_workers": 1, "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(threads_per_worker=1, **local) as one, Client(threads_per_worker=3, **local) as three:
        whole = write(tmp_path / "whole.zarr", one)
        with pytest.raises(TimeoutError):
            write(tmp_path / "resumed.zarr", three, progress=interrupt)
        resumed = write(tmp_path / "resumed.zarr", three, update=True)
    for name in ("mean", "std", "status"):
        np.testing.assert_array_equal(resumed[name], whole[name])
