"""A real dask scheduler and worker on loopback, whose fits are steered by files in a folder.

A model is known by its response. `NAME.hold` keeps its fit waiting, `NAME.fail` makes it raise, and
`NAME.spoil` makes its noise far too large. `fits.txt` lists the fits as they begin.
"""

import asyncio
import sys
import time
from dataclasses import replace
from pathlib import Path

from distributed import Scheduler, Worker

from onlinekrig.stream import refits

folder, honest_fit = Path(sys.argv[1]), refits.fit


def steered_fit(state, reason, threads=None):
    name = state.setup.responses[0]
    with (folder / "fits.txt").open("a") as fits:
        print(name, file=fits)
    while (folder / f"{name}.hold").exists():
        time.sleep(0.01)
    if (folder / f"{name}.fail").exists():
        raise MemoryError("no room for the fit")
    fit = honest_fit(state, reason, threads)
    if (folder / f"{name}.spoil").exists():
        return fit._replace(parameters=replace(fit.parameters, noise=fit.parameters.noise + 100))
    return fit


async def main():
    private = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    async with (
        Scheduler(port=0, **private) as scheduler,
        Worker(scheduler.address, nthreads=3, memory_limit=0, local_directory=folder, **private),
    ):
        print(scheduler.address, flush=True)
        await scheduler.finished()


refits.fit = steered_fit
asyncio.run(main())
