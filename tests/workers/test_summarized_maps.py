"""Maps of neighbors="auto" beyond the exact engine: from excerpts on worker processes, and live."""

import numpy as np
import pytest
from distributed import Client, LocalCluster
from summarized import drawn

import onlinekrig as ok
from onlinekrig_workers import excerpts

ROWS = 8000
ROUGH = ok.Matern(1.5, 1.0, 0.1, on=["a", "b"])
CORNER = {"a": (0.4, 0.55, 12), "b": (0.3, 0.2, 8)}


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as connected:
        yield connected


@pytest.fixture
def sent(monkeypatch):
    """Has small models travel as excerpts too, and lists the rows of each. None stands for the whole model."""
    sizes, around = [], excerpts.Excerpter.around

    def noting(self, nodes):
        excerpt = around(self, nodes)
        sizes.append(excerpt and len(excerpt.rows))
        return excerpt

    monkeypatch.setattr(excerpts, "WHOLE_MODEL_ROWS", 0)
    monkeypatch.setattr(excerpts, "MAX_ROWS", 0)
    monkeypatch.setattr(excerpts.Excerpter, "around", noting)
    monkeypatch.setattr(excerpts.Excerpter, "reaching", lambda *_: sizes.append(None))
    return sizes


def observed(x, y, factors="ab", **options):
    model = ok.Model(list(factors), **{"covariance": ROUGH, "noise": 0.01} | options)
    model.observe(x, y)
    return model


def nodes_of(axes):
    spread = np.meshgrid(*(np.linspace(*each) for each in axes.values()), indexing="ij")
    return np.column_stack([each.ravel() for each in spread])


def assert_layer(maps, name, expected, where=slice(None)):
    stored = maps[name], maps["std" if name == "mean" else f"{name}_std"]
    for array, values in zip(stored, (expected.mean, expected.std), strict=True):
        assert np.isfinite(values).all()
        np.testing.assert_allclose(array.values.reshape(-1, *values.shape[1:])[where], values, rtol=1e-7, atol=1e-8)


def assert_small(sent, tiles):
    assert len(sent) == tiles and None not in sent and max(sent) < ROWS / 3, sent


def test_a_map_with_layers_equals_predict_across_its_tiles(client, sent, rng, tmp_path):
    model = observed(rng.random((ROWS, 2)), rng.normal(size=ROWS), drift=1)
    model.forget(np.arange(0, 400, 2))
    maps = ok.predict_grid(
        model, ok.Grid(CORNER), tmp_path / "m", client, layers=["slope:a", "cell_mean"], chunks=(6, 4)
    )
    at, half = nodes_of(CORNER), np.array([0.15 / 11, 0.1 / 7]) / 2
    assert_layer(maps, "mean", model.predict(at))
    assert_layer(maps, "slope_a", model.predict(ok.Derivative(at, "a")))
    assert_layer(maps, "cell_mean", model.predict(ok.Block(at - half, at + half)))
    assert_small(sent, tiles=4)


def test_cells_too_wide_for_an_excerpt_get_the_whole_model(client, sent, rng, tmp_path):
    model, axes = observed(rng.random((ROWS, 2)), rng.normal(size=ROWS)), {"a": (0.3, 0.6, 2), "b": (0.3, 0.6, 2)}
    maps = ok.predict_grid(model, ok.Grid(axes), tmp_path / "m", client, layers=["cell_mean"], chunks=(1, 1))
    assert_layer(maps, "cell_mean", model.predict(ok.Block(nodes_of(axes) - 0.15, nodes_of(axes) + 0.15)))
    assert None in sent


def test_a_mask_and_a_covariate(client, sent, rng, tmp_path):
    x = rng.random((ROWS, 3))
    model = observed(x, 5 * x[:, 2] + rng.normal(size=ROWS), "abw", drift=["1", "w"])
    covariate, mask = rng.random((12, 8)), rng.random((12, 8)) < 0.2
    covariate[0, 0], mask[6:, 4:] = np.nan, True
    maps = ok.predict_grid(model, ok.Grid(CORNER | {"w": covariate}, mask=mask), tmp_path / "m", client, chunks=(6, 4))
    wanted = (~mask & np.isfinite(covariate)).ravel()
    assert_layer(maps, "mean", model.predict(np.column_stack([nodes_of(CORNER), covariate.ravel()])[wanted]), wanted)
    assert np.isnan(maps["mean"].values.ravel()[~wanted]).all()
    assert_small(sent, tiles=4)


@pytest.mark.parametrize(
    ("options", "span", "axes"),
    [
        ({"covariance": ok.Power(3, 1.0, 0.1)}, (1, 1), CORNER),
        ({"responses": ["y", "z"], "covariance": ok.Coregional(ROUGH, [[1, 0.5], [0.5, 1]])}, (1, 1), CORNER),
        (
            {"lonlat": ("a", "b"), "covariance": ok.Matern(1.5, 1, 900)},
            (360, 90),
            {"a": (165, 195, 24), "b": (-5, 5, 12)},
        ),
        (
            {"lonlat": ("a", "b"), "covariance": ok.Matern(1.5, 1, 900)},
            (360, 90),
            {"a": (0, 360, 24), "b": (88, 90, 12)},
        ),
    ],
    ids=["spline", "cokriging", "date-line", "pole"],
)
def test_other_models_map_from_excerpts(options, span, axes, client, sent, rng, tmp_path):
    y = rng.normal(size=(ROWS, 2) if "responses" in options else ROWS)
    model = observed(rng.uniform((0, -span[1] + 1), span, (ROWS, 2)), y, **options)
    maps = ok.predict_grid(model, ok.Grid(axes), tmp_path / "m", client, chunks=(axes["a"][2] // 2, axes["b"][2]))
    assert_layer(maps, "mean", model.predict(nodes_of(axes)))
    assert_small(sent, tiles=2)


def test_workers_have_the_knots_of_the_model(client, early_switch, sent, rng, tmp_path):
    model = observed(rng.random((5100, 4)), rng.normal(size=5100), "abcd", covariance=ok.Matern(1.5, 1.0, 1.0))
    model.predict([[0.5] * 4])
    model.forget(np.arange(40))
    maps = ok.predict_grid(model, ok.Grid(CORNER | {"c": 0.5, "d": 0.5}), tmp_path / "m", client, chunks=(6, 8))
    assert_layer(maps, "mean", model.predict(np.column_stack([nodes_of(CORNER), np.full((96, 2), 0.5)])))


LIVE = {"a": (0, 1, 256), "b": (0, 1, 256)}
PATCHES = 16


def refreshed(model, store):
    """Update the map, check it against `predict`, and return how many patches were due."""
    due = [0]
    live = ok.predict_grid(model, ok.Grid(LIVE), store, update=True, progress=lambda _, total: due.append(total))
    expected = model.predict(nodes_of(LIVE)[::5])
    for name, values in (("mean", expected.mean), ("std", expected.std)):
        assert (np.abs(live[name].values.ravel()[::5] - values) / expected.std).max() <= 0.05
    return due[-1]


@pytest.mark.parametrize(("scale", "noise"), [(0.05, 0.01), (0.3, 0.25)], ids=["rough", "dense-and-noisy"])
def test_a_live_map_redoes_little_and_stays_within_its_tolerance(scale, noise, rng, tmp_path):
    x, covariance = rng.random((ROWS, 2)), ok.Matern(2.5, 1.0, scale)
    x = x[np.linalg.norm(x - [0.7, 0.6], axis=1) > 0.12]
    x[-100:] *= 0.2
    y = drawn(x, covariance, noise)
    model, store = observed(x[:-100], y[:-100], covariance=covariance, noise=noise), tmp_path / "m"
    assert refreshed(model, store) == PATCHES
    assert refreshed(model, store) == 0
    model.observe(x[-100:-99], y[-100:-99])
    assert 0 < refreshed(model, store) <= 4
    model.observe(x[-99:], y[-99:])
    assert 0 < refreshed(model, store) < PATCHES
    model.observe([[0.7, 0.6], [1.05, 0.3]], [3.0, -3.0], noise=1e-4)
    assert refreshed(model, store) > 0
    model.forget(np.flatnonzero(x[:, 0] < 0.15))
    assert refreshed(model, store) > 0


def test_patches_that_are_predicted_together_go_stale_as_they_do_alone(rng, tmp_path, monkeypatch):
    x = rng.random((ROWS, 2))
    options = {"responses": ["y", "z"], "covariance": ok.Coregional(ROUGH, [[1, 0.5], [0.5, 1]])}
    model, mask = observed(x, rng.normal(size=(ROWS, 2)), **options), rng.random((192, 192)) < 0.9
    mask[:64, 64:128] = True
    grid = ok.Grid({"a": (0, 1, 192), "b": (0, 1, 192)}, mask=mask)

    def update(name):
        due = [0]
        options = {"update": True, "chunks": (192, 192), "progress": lambda _, total: due.append(total)}
        return ok.predict_grid(model, grid, tmp_path / name, **options)["mean"].values, due[-1]

    together, _ = update("together")
    with monkeypatch.context() as patched:
        patched.setattr("onlinekrig.maps.tiles._NODES_IN_A_RUN", 1)
        alone, patches = update("alone")
    np.testing.assert_allclose(together, alone, atol=1e-10)
    for place in ([0.05, 0.05], [0.6, 0.9]):
        model.observe([place], [[1.0, 1.0]])
        assert 0 < update("together")[1] == update("alone")[1] < patches / 2
