import io

import numpy as np
import pytest

import onlinekrig as ok
from onlinekrig.maps import tiles
from onlinekrig.maps.layers import parse_layers
from onlinekrig.maps.nodes import Nodes
from onlinekrig.storage import model_file
from onlinekrig_workers.excerpts import Excerpter

MATERN = ok.Matern(nu=1.5, variance=1.0, scale=0.05)
TILE = {"x": (0.4, 0.5, 20), "y": (0.3, 0.2, 16)}


def computed(state, content, nodes, strata):
    patches = [(slice(0, 10), slice(0, 16)), (slice(10, 20), slice(0, 16))]
    piece = tiles.Piece.cut(nodes, {name: nodes.cell_edges(name) for name in nodes.axes}, patches)
    values = tiles.blank(state, content, nodes.shape)
    return values, tiles.compute(state, content, piece, values, strata, None)


def prepared(rng, factors="xy", responses="z", rows=6000, **options):
    x = rng.random((rows, len(factors)))
    x[:1000] = 0.42 + 0.02 * rng.normal(size=(1000, len(factors)))
    model = ok.Model(list(factors), list(responses), **{"covariance": MATERN, "noise": 0.01} | options)
    model.observe(x, rng.normal(size=(rows, len(responses))))
    model.forget(np.arange(0, 400, 2))
    state = model._fitted()
    excerpter = Excerpter(state, state.engine)
    return state, excerpter, model_file.read(io.BytesIO(excerpter.outline()), "the outline")


@pytest.mark.parametrize(
    ("options", "grid", "layers"),
    [
        ({"drift": 1, "rows": 31_000, "neighbors": 12}, {}, ["slope:x", "cell_mean"]),
        ({"covariance": ok.Exponential(1, [0.2, 0.1], 25), "neighbors": 32, "rows": 12_000}, {}, None),
        ({"neighbors": ok.Neighborhood(8, radius=0.004, sectors=4)}, {}, None),
        ({"covariance": ok.Power(exponent=3, variance=1.0, scale=1.0), "neighbors": 6}, {}, None),
        ({"responses": "ab", "covariance": ok.Coregional(MATERN, [[1, 0.5], [0.5, 1]]), "neighbors": 6}, {}, None),
        ({"factors": "xyt", "time": "t", "neighbors": ok.Neighborhood(8, per_site=2)}, {"t": 0.9}, None),
        ({"factors": "xyu", "neighbors": 9}, {"u": np.where(np.eye(20, 16), np.nan, np.linspace(0.1, 0.3, 16))}, None),
    ],
    ids=["layers", "rotated", "radius", "spline", "cokriging", "time", "covariate"],
)
def test_an_excerpt_gives_the_whole_models_tile(rng, options, grid, layers):
    state, excerpter, outline = prepared(rng, **options)
    nodes, strata = Nodes.of(ok.Grid(TILE | grid), state.space), sorted(state.engine.forests)
    content = tiles.Content(parse_layers(layers, state.space, state.setup.responses))
    excerpt = excerpter.around(nodes)
    assert len(excerpt.rows) < len(state.engine) / 2
    (whole, whole_records), (part, records) = (
        computed(each, content, nodes, strata) for each in (state, excerpt.state(outline))
    )
    assert excerpt.sufficed(outline, records)
    for name in whole:
        np.testing.assert_allclose(part[name], whole[name], rtol=1e-7, atol=1e-9)
    np.testing.assert_array_equal(records[:, : -len(strata)], whole_records[:, : -len(strata)])
    # A reach is only a bound, which varies with the index. It must take in the whole model's neighbours.
    x = nodes.points(np.indices(nodes.shape).reshape(2, -1))
    for record, own in zip(records, np.split(x, 2), strict=True):
        own = own[np.isfinite(own).all(axis=1)]
        used = state.engine.search(state.engine.metric.place(own, np.zeros(len(own), int)))
        assert state.engine.in_reach(record[None])[1][used[used >= 0]].all()


def test_an_excerpt_that_is_too_small_says_so_and_is_widened(rng):
    state, excerpter, outline = prepared(rng, rows=20_000, neighbors=8)
    nodes, content = Nodes.of(ok.Grid(TILE), state.space), tiles.Content()
    small = excerpter.around(nodes.cut((slice(0, 10), slice(0, 16))))
    records = computed(small.state(outline), content, nodes, [0])[1]
    assert small.sufficed(outline, records[:1]) and not small.sufficed(outline, records)
    wider = excerpter.reaching(records)
    values, records = computed(wider.state(outline), content, nodes, [0])
    assert wider.sufficed(outline, records)
    np.testing.assert_allclose(values["mean"], computed(state, content, nodes, [0])[0]["mean"], atol=1e-10)


def test_a_masked_tile_needs_next_to_nothing_and_an_empty_sector_everything(rng):
    state, excerpter, _ = prepared(rng, neighbors=ok.Neighborhood(8, sectors=4))
    outside = TILE | {"x": (2, 3, 20)}
    assert excerpter.around(Nodes.of(ok.Grid(outside), state.space)) is None
    assert len(excerpter.around(Nodes.of(ok.Grid(outside, mask=np.ones((20, 16), bool)), state.space)).rows) < 10
