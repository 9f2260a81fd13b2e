"""Robust fits on spiked data, and conditional simulation against GSTools."""

import tempfile
from pathlib import Path

import numpy as np

import onlinekrig as ok
from common import arguments, row, scores, seconds, square, table


def spikes() -> None:
    """5% of pm10's training readings get 5 to 15 standard deviations added."""
    data, random = table("pm10.csv.gz"), np.random.default_rng(0)
    held = data["station"].isin(sorted(set(data["station"]))[::6])
    clean, test = data[~held], data[held]
    spiked = clean.assign(
        pm10=clean["pm10"]
        + (random.random(len(clean)) < 0.05) * random.uniform(5, 15, len(clean)) * clean["pm10"].std()
    )
    row("model", "data", "RMSE", "CRPS", "coverage")
    for robust, name, train in ((False, "clean", clean), (False, "spiked", spiked), (True, "spiked", spiked)):
        model = ok.Model(["x_m", "y_m", "date"], "pm10", robust=robust)
        model.observe(train)
        predicted = model.predict(test, include_noise=True)
        row("robust" if robust else "plain", name, *scores(test["pm10"].to_numpy(), predicted.mean, predicted.std))


def simulation() -> None:
    """One realization on 2000 by 2000 nodes from 1,000 data; GSTools runs on a strip of that grid."""
    import gstools

    x, axis = np.random.default_rng(0).random((1000, 2)), np.linspace(0, 1, 2000)
    model = ok.Model(["a", "b"], covariance=ok.Exponential(1, 0.05), noise=0)
    y = model.simulate(x, seed=1, conditional=False)[0]
    model.observe(x, y)
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "field.zarr")
        ok.simulate_grid(model, square(50), store, seed=0)
        rate = 4e6 / seconds(lambda: ok.simulate_grid(model, square(2000), store, seed=0, overwrite=True))
        field = ok.simulate_grid(model, square(2000), store, seed=0, update=True)["simulation"].values[:, :, 0]
    peer = gstools.CondSRF(gstools.krige.Ordinary(gstools.Exponential(dim=2, var=1, len_scale=0.05), x.T, y))
    peer.structured([axis[:2], axis[:2]], seed=0)  # its set-up is not timed
    theirs = 10 * 2000 / seconds(lambda: peer.structured([axis[:10], axis]))
    row("onlinekrig, nodes a second", "GSTools CondSRF", "faster by")
    row(rate, theirs, rate / theirs)
    row("lag, nodes", "the realization's semivariance", "the model's")
    for lag in (1, 4, 16, 64, 256):
        found = (np.mean((field[lag:] - field[:-lag]) ** 2) + np.mean((field[:, lag:] - field[:, :-lag]) ** 2)) / 4
        row(lag, float(found), float(1 - np.exp(-lag / 1999 / 0.05)))


if __name__ == "__main__":
    arguments(__doc__, {"spikes": spikes, "simulation": simulation})
