import numpy as np
import pytest
from hypothesis import given, strategies as st

import onlinekrig as ok
from onlinekrig.engines.compiled import cells
from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.neighborhood import Plan
from onlinekrig.engines.rows import GIVEN, Rows
from onlinekrig.engines.summaries import cell_tree
from onlinekrig.engines.summaries.engine import SummarizedEngine
from onlinekrig.engines.summaries.patches import Patches
from onlinekrig.field.sites import Sites
from onlinekrig.model import fitted_state_of

COUNT = 120
RANDOM = np.random.default_rng(0)
# Scattered, on the lattice's own lines, and a hair apart. The first ten places come again on another channel.
X = np.vstack([RANDOM.uniform(-1, 1, (60, 2)), np.indices((5, 6)).reshape(2, -1).T / 4 - 0.5])
X = np.vstack([X, 0.3 + 1e-13 * RANDOM.random((20, 2)), X[:10]])
CHANNELS = np.where(np.arange(COUNT) < 110, 0, GIVEN).astype(np.int32)
ROWS = Rows.of(Sites.points(X), RANDOM.normal(size=COUNT), RANDOM.uniform(0.2, 2, COUNT), CHANNELS)


def built(held):
    model = ok.Model(["a", "b"], covariance=ok.Matern(2.5, 1.0, 1.0), noise=1.0, drift=1)
    near = LocalEngine.build(fitted_state_of(model).fitted_engine.prior, ROWS[held], Plan(ok.Neighborhood(8)))
    return SummarizedEngine(Patches.build(near))


def outline(tree, cell):
    """The digests below a cell, nested as the tree is, and their slots. Checks every node's sums on the way."""
    if cell < 0:
        return tree.leaves.digest[~cell], [~cell]
    links, leaves = tree.nodes.links[cell], tree.leaves
    (lower, below), (upper, above) = outline(tree, links[cells.LOWER]), outline(tree, links[cells.UPPER])
    slots = below + above
    weights = 1 / leaves.noise[slots]
    assert links[cells.ROWS] == len(slots) and links[cells.SAMPLE] in slots
    assert (tree.nodes.boxes[cell] == [leaves.places[slots].min(axis=0), leaves.places[slots].max(axis=0)]).all()
    if links[cells.POOLS] == 1:
        assert abs(tree.nodes.noise[cell] * weights.sum() - 1) < 1e-12
        assert np.abs(tree.nodes.values[cell] - weights @ leaves.values[slots] / weights.sum()).max() < 1e-12
    return (lower, upper, links[cells.POOLS]), slots


def outlines(engine):
    tree = engine.summary.tree
    return [outline(tree, root)[0] for root in tree.roots if root != cells.NO_CELL]


@pytest.mark.parametrize("spare_nodes", [200, 8192])
@given(st.lists(st.tuples(st.integers(0, 3), st.booleans(), st.integers(0, COUNT), st.integers(1, 80)), max_size=8))
def test_any_history_gives_the_tree_of_a_fresh_build(spare_nodes, steps):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cell_tree, "_FEWEST_SPARE_NODES", spare_nodes)
        versions = [(built(np.arange(COUNT) % 3 > 0), np.arange(COUNT) % 3 > 0)]
        for back, adds, first, count in steps:
            engine, held = versions[max(len(versions) - 1 - back, 0)]
            changed = ((np.arange(COUNT) - first) % COUNT < count) & (held != adds)
            if changed.any():
                rows = ROWS[changed]
                engine = engine.append(rows, score=False)[0] if adds else engine.remove(engine.find(rows))
                versions.append((engine, held ^ changed))
    for engine, held in versions:
        assert outlines(engine) == outlines(built(held))


def test_pools_hold_every_row_once_and_keep_the_weighted_sums():
    engine = built(slice(None))
    pools = engine.pooled_rows()
    assert len(pools) < COUNT / 1.5 and pools.count.sum() == COUNT
    found, expected = (
        1 / engine.prior.noise.of(rows) @ np.column_stack([np.ones(len(rows)), rows.y, rows.sites.x])
        for rows in (pools, ROWS)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-12)
