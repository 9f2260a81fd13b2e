"""`python -m onlinekrig.warm_up` compiles every kernel into the cache, as for an image."""

import numpy as np

from onlinekrig.engines.compiled import CACHE_FOLDER
from onlinekrig.engines.compiled.search import bounds
from onlinekrig.engines.local import LocalEngine
from onlinekrig.field.covariances import Exponential
from onlinekrig.field.functionals import Block
from onlinekrig.fitting.optimize import optimize
from onlinekrig.fitting.vecchia import Conditionals
from onlinekrig.model import Model, state_of


def warm_up() -> None:
    x = np.random.default_rng(0).random((40, 2))
    for neighbors in (None, 8):
        model = Model(["a", "b"], covariance=Exponential(), neighbors=neighbors)
        model.observe(x, np.sin(4 * x[:, 0]))
        model.predict(Block(x, x + 0.1))
        model.observe(x[:1], [0.5])
        model.forget([1])
        model.cross_validate()
    engine, problem = state_of(model).engine, state_of(model).problem()
    assert isinstance(engine, LocalEngine)
    engine.in_reach(np.append(bounds(x), 1.0)[None])
    optimize(Exponential(), problem, terms=Conditionals.choose(problem, engine.prior, 40))


if __name__ == "__main__":
    warm_up()
    print(f"kernels are cached in {CACHE_FOLDER}" if CACHE_FOLDER else "no cache folder is writable")
