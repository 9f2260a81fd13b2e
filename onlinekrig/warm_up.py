"""`python -m onlinekrig.warm_up` compiles every kernel into the cache, as for an image."""

import argparse
import multiprocessing
import os
from importlib import import_module
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.engines.compiled import ENTRIES
from onlinekrig.engines.kernel_cache import CACHE_FOLDER, PORTABLE, processor_classes
from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.neighborhood import Plan
from onlinekrig.engines.protocol import Engine
from onlinekrig.engines.reach import Reach
from onlinekrig.engines.summaries import planes
from onlinekrig.engines.summaries.engine import SummarizedEngine
from onlinekrig.engines.uncompiled import kernels_only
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
    with kernels_only():
        _use_model(x, neighbors=None)
        local = _use_model(x, neighbors=8)
        _fingerprint_a_patch(local.fitted_engine, x)
        _fit_from_neighbours(local, len(x))
        _use_summaries(local, x)


def compile_for(processors: list[str]) -> None:
    """Compile the kernels that this process has used for other processors too, each in a process of its own.

    The kernels are not run there, so this machine need not be able to run them.
    """
    used = [(kernel.__module__, kernel.__name__, signature) for kernel in ENTRIES for signature in kernel.signatures]
    children = [multiprocessing.get_context("spawn").Process(target=_compile, args=(used,)) for _ in processors]
    environment = os.environ.copy()
    try:
        for processor, child in zip(processors, children, strict=True):
            os.environ.update(NUMBA_CPU_NAME=processor, NUMBA_CPU_FEATURES="")  # numba reads them as it is imported
            child.start()
    finally:
        os.environ.clear()
        os.environ.update(environment)
    for child in children:
        child.join()
    if failed := [processor for processor, child in zip(processors, children, strict=True) if child.exitcode]:
        raise RuntimeError(f"the kernels could not be compiled for {', '.join(failed)}")


def _compile(kernels: list[tuple[str, str, Any]]) -> None:
    for module, name, signature in kernels:
        getattr(import_module(module), name).compile(signature)


def _use_model(x: Floats, neighbors: int | None) -> State:
    model = Model(["a", "b"], covariance=Exponential(), neighbors=neighbors)
    model.observe(x, np.sin(4 * x[:, 0]))
    model.predict(Block(x, x + 0.1))
    model.observe(x[:1], [0.5])
    model.forget([1])
    model.cross_validate()
    return state_of(model)


def _fingerprint_a_patch(engine: Engine, x: Floats) -> None:
    """The kernels of maps."""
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
    _fingerprint_a_patch(engine, x)
    planes.low_rank_factors(engine.prior, engine.frame.origin, rows.sites, rows.sites, np.arange(1), 1.0, room=1)
    for slot in range(2):  # the second finds the trees' buffer taken, and copies them, as a stream does now and then
        engine.remove(np.array([slot]))


def _fit_from_neighbours(state: State, terms: int) -> None:
    """The kernels of the approximate likelihood, which a model this small would not choose."""
    problem = state.problem()
    optimize(Exponential(), problem, terms=Conditionals.choose(problem, state.fitted_engine.prior, terms))


def _main() -> None:
    parser = argparse.ArgumentParser("python -m onlinekrig.warm_up", description="Compile every kernel into the cache.")
    parser.add_argument(
        "--all-processors", action="store_true", help=f"also for each class of processor that {PORTABLE}=1 can choose"
    )
    all_processors = parser.parse_args().all_processors
    warm_up()
    if all_processors:
        compile_for(processor_classes())
    print(f"kernels are cached in {CACHE_FOLDER}" if CACHE_FOLDER else "no cache folder is writable")


if __name__ == "__main__":
    _main()
