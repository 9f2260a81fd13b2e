"""`python -m onlinekrig.warm_up` compiles every kernel into the cache, as for an image."""

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.engines.compiled import CACHE_FOLDER
from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.neighborhood import Plan
from onlinekrig.engines.reach import Reach
from onlinekrig.engines.summaries.engine import SummarizedEngine
from onlinekrig.field.covariances import Exponential
from onlinekrig.field.functionals import Block
from onlinekrig.field.sites import Sites
from onlinekrig.fitting.optimize import optimize
from onlinekrig.fitting.vecchia import Conditionals
from onlinekrig.model import Model, state_of
from onlinekrig.stream.state import State


def warm_up() -> None:
    """Compile all numerical kernels now, by using each on a tiny model.

    They are cached in the user's cache folder, or under `NUMBA_CACHE_DIR`, so that later processes
    start quickly. It takes under a minute the first time, and little once they are cached.
    """
    x = np.random.default_rng(0).random((40, 2))
    _use_model(x, neighbors=None)
    local = _use_model(x, neighbors=8)
    _fingerprint_a_patch(local, x)
    _fit_from_neighbours(local, len(x))
    _use_summaries(local, x)


def _use_model(x: Floats, neighbors: int | None) -> State:
    model = Model(["a", "b"], covariance=Exponential(), neighbors=neighbors)
    model.observe(x, np.sin(4 * x[:, 0]))
    model.predict(Block(x, x + 0.1))
    model.observe(x[:1], [0.5])
    model.forget([1])
    model.cross_validate()
    return state_of(model)


def _fingerprint_a_patch(state: State, x: Floats) -> None:
    """The kernels of maps."""
    engine = state.fitted_engine
    reach = Reach()
    engine.predict(Sites.points(x), reach=reach)
    locality = engine.locality()
    locality.fingerprints(np.array([locality.record(reach, locality.strata)]))


def _use_summaries(state: State, x: Floats) -> None:
    """The kernels of neighbors="auto" for many rows."""
    rows = state.fitted_engine.live_rows()
    engine = SummarizedEngine.of(LocalEngine.build(state.fitted_engine.prior, rows, Plan.automatic(state.space, x)))
    engine.leave_out(rows, np.arange(len(rows)))
    engine.means_for(rows.y[None])(rows.sites, None)
    engine.predict(rows.sites)
    for slot in range(2):  # the second finds the trees' buffer taken, and copies them, as a stream does now and then
        engine.remove(np.array([slot]))


def _fit_from_neighbours(state: State, terms: int) -> None:
    """The kernels of the approximate likelihood, which a model this small would not choose."""
    problem = state.problem()
    optimize(Exponential(), problem, terms=Conditionals.choose(problem, state.fitted_engine.prior, terms))


if __name__ == "__main__":
    warm_up()
    print(f"kernels are cached in {CACHE_FOLDER}" if CACHE_FOLDER else "no cache folder is writable")
