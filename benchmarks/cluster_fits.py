"""A default fit on one core here, against the same fit spread over worker processes on this machine.

    python benchmarks/cluster_fits.py [--rows 8000] [--factors 10] [--workers 2]

Beside the time by the clock it gives the processor time that stays with the caller, which no number of workers
shortens. The scheduler runs in the caller's process, and counts towards it.
"""

import argparse
import logging
import time

import dask
import numpy as np
from distributed import Client, LocalCluster

import onlinekrig as ok
from onlinekrig.engines.blas import single_thread
from onlinekrig.model import state_of
from onlinekrig.stream import refits
from onlinekrig_workers.cluster import own_settings
from onlinekrig_workers.fits import spread_over


def observed(rows, factors):
    random = np.random.default_rng(0)
    x = random.random((rows, factors))
    y = np.sin(8 * x / np.arange(1, factors + 1)).sum(axis=1) + np.sin(9 * x[:, 0] * x[:, -1])
    model = ok.Model([f"x{at}" for at in range(factors)])
    model.observe(x, y + random.normal(0, 0.05, rows))
    return state_of(model)


def fitted(state, client):
    """The parameters, the seconds by the clock, and the processor seconds of this process."""
    began, used = time.perf_counter(), time.process_time()
    with single_thread(), spread_over(client):
        fit = refits.fit(state, refits.ASKED, threads=1)
    return fit.parameters, time.perf_counter() - began, time.process_time() - used


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=8000)
    parser.add_argument("--factors", type=int, default=10)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    state = observed(options.rows, options.factors)
    private = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    with (
        dask.config.set(own_settings()),
        LocalCluster(n_workers=options.workers, threads_per_worker=1, **private) as cluster,
        Client(cluster) as client,
    ):
        for each in (None, client):  # loads the kernels
            fitted(observed(600, 2), each)
        here, alone, alone_used = fitted(state, None)
        before = sum(client.run(time.process_time).values())
        spread, shared, kept = fitted(state, client)
        on_workers = sum(client.run(time.process_time).values()) - before
    assert here.shape == spread.shape
    gap = max(abs(spread.values[key] - value) / (abs(value) or 1) for key, value in here.values.items())
    print(f"one core: {alone:.1f} s, {alone_used:.1f} processor seconds")
    print(f"{options.workers} workers: {shared:.1f} s, {kept:.1f} processor seconds here and {on_workers:.1f} on them")
    print(f"{alone / shared:.2f} times as fast, of a limit of {options.workers}; the parameters differ by {gap:.0e}")


if __name__ == "__main__":
    main()
