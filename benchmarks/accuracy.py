"""Accuracy with no tuning, against peers. Every model here is `ok.Model(factors, response)`."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import onlinekrig as ok
from common import arguments, row, scores, seconds, table
from onlinekrig.arrays import Floats
from onlinekrig.fitting.policy import Watch, level_of

Scores = tuple[float, float, float]
Split = tuple[Floats, Floats, Floats, Floats]
_SPLITS = 20


def ours(train: Any, test: Any, factors: list[str], response: str) -> tuple[Scores, float]:
    began, model = time.perf_counter(), ok.Model(factors, response)
    model.observe(train)
    predicted = model.predict(test, include_noise=True)
    return scores(np.asarray(test[response]), predicted.mean, predicted.std), time.perf_counter() - began


def scikit_learn(split: Split, nu: float, by_factor: bool) -> Scores:
    x, y, at, truth = split
    centre, spread = x.mean(axis=0), x.std(axis=0) if by_factor else x.std(axis=0).mean()
    kernel = kernels.ConstantKernel() * kernels.Matern(
        np.ones(x.shape[1]) if by_factor else 1.0, nu=nu
    ) + kernels.WhiteKernel(0.1, (1e-8, 10))
    peer = GaussianProcessRegressor(kernel, normalize_y=True).fit((x - centre) / spread, y)
    return scores(truth, *peer.predict((at - centre) / spread, return_std=True))


def _warm() -> None:
    x = np.random.default_rng(0).random((2100, 2))
    ours(
        {"a": x[:, 0], "b": x[:, 1], "z": np.sin(9 * x[:, 0]) + x[::-1, 1]},
        {"a": [0.5], "b": [0.5], "z": [0.0]},
        ["a", "b"],
        "z",
    )


def satellite() -> None:
    _warm()
    train, test = table("satellite-train.csv.gz"), table("satellite-test.csv.gz")
    row("", "RMSE", "CRPS", "coverage", "seconds")
    found, taken = ours(train, test, ["lon", "lat"], "temp")
    row("onlinekrig", *found, taken)


def kin40k() -> None:
    _warm()
    train, test = table("kin40k-train.csv.gz"), table("kin40k-test.csv.gz")
    row("", "RMSE", "CRPS", "coverage", "seconds")
    found, taken = ours(train, test, list(train.columns[:-1]), "z")
    row("onlinekrig", *found, taken)


def gpboost() -> None:
    """The peer on the satellite data: exponential, Vecchia with 30 neighbours. It takes minutes."""
    import gpboost

    train, test = table("satellite-train.csv.gz"), table("satellite-test.csv.gz")
    began = time.perf_counter()
    peer = gpboost.GPModel(
        gp_coords=train[["lon", "lat"]].to_numpy(), cov_function="exponential", gp_approx="vecchia", num_neighbors=30
    )
    peer.fit(train["temp"].to_numpy(), np.ones((len(train), 1)))
    predicted = peer.predict(
        gp_coords_pred=test[["lon", "lat"]].to_numpy(),
        X_pred=np.ones((len(test), 1)),
        predict_var=True,
        predict_response=True,
    )
    row(
        "GPBoost",
        *scores(test["temp"].to_numpy(), predicted["mu"], np.sqrt(predicted["var"])),
        time.perf_counter() - began,
    )


def tables() -> None:
    """The peers' scores are those published with these splits."""
    row("data", "RMSE", "CRPS", "coverage", "seconds", "the peer's CRPS")
    pm10 = table("pm10.csv.gz")
    held = pm10["station"].isin(sorted(set(pm10["station"]))[::6])
    found, taken = ours(pm10[~held], pm10[held], ["x_m", "y_m", "date"], "pm10")
    row("pm10", *found, taken, 3.60)
    for name, peer in (("yacht", 0.136), ("concrete", 2.39), ("airfoil", 0.682)):
        data = table(f"{name}.csv")
        held = np.arange(len(data)) % 5 == 0
        found, taken = ours(data[~held], data[held], list(data.columns[:-1]), data.columns[-1])
        row(name, *found, taken, peer)


def _small_splits(name: str, seed: int) -> Split:
    random = np.random.default_rng(seed)
    if name == "meuse, log zinc":
        data = table("meuse.csv")
        x, y, n = data[["x", "y"]].to_numpy(float), np.log(data["zinc"].to_numpy()), 110
    elif name.startswith("jura"):
        data = pd.concat([table("jura-train.csv"), table("jura-test.csv")])
        x, y, n = data[["Xloc", "Yloc"]].to_numpy(), data[name[-2:]].to_numpy(), 200
    else:
        n = (100, 200, 300, 500)[seed % 4]
        x = random.random((n + 400, 2))
        kernel = {
            "rough": kernels.Matern(0.2, nu=0.5),
            "smooth": kernels.Matern(0.2, nu=2.5),
            "stretched": kernels.Matern([0.4, 0.1], nu=1.5),
        }[name]
        turn = random.uniform(0, np.pi)
        turned = x @ np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        y = np.linalg.cholesky(kernel(turned) + 0.01 * np.eye(len(x))) @ random.normal(size=len(x))
    order = random.permutation(len(x))
    return x[order[:n]], y[order[:n]], x[order[n:]], y[order[n:]]


def small_samples() -> None:
    """The peer is the best, by mean CRPS on each set, of ν = ½, 3/2, 5/2 with one or two scales."""
    row("data", "RMSE", "CRPS", "coverage", "best peer", "its RMSE", "its CRPS", "ratio of CRPS")
    ratios = []
    for name in ("meuse, log zinc", "jura, Cd", "jura, Ni", "jura, Zn", "rough", "smooth", "stretched"):
        splits = [_small_splits(name, seed) for seed in range(_SPLITS)]
        frames = [[{"a": x[:, 0], "b": x[:, 1], "z": y} for x, y in (split[:2], split[2:])] for split in splits]
        own = np.mean([ours(train, test, ["a", "b"], "z")[0] for train, test in frames], axis=0)
        peers = {
            f"ν = {nu}, {1 + by_factor} scale(s)": np.mean(
                [scikit_learn(split, nu, by_factor) for split in splits], axis=0
            )
            for nu in (0.5, 1.5, 2.5)
            for by_factor in (False, True)
        }
        best = min(peers, key=lambda label: peers[label][1])
        ratios.append(own[1] / peers[best][1])
        row(name, *own, best, *peers[best][:2], ratios[-1])
    row("mean", *[""] * 6, float(np.mean(ratios)))


def exact_fit() -> None:
    """Matérn 5/2 by maximum likelihood about a zero mean, n = 1,000, five factors."""
    _warm()
    row("seed", "onlinekrig, s", "log likelihood", "scikit-learn, s", "log likelihood", "faster by")
    for seed in range(3):
        random = np.random.default_rng(seed)
        x = random.random((1000, 5))
        gram = kernels.Matern([0.3, 0.5, 0.8, 1.2, 2.0], nu=2.5)(x) + 0.01 * np.eye(1000)
        y = np.linalg.cholesky(gram) @ random.normal(size=1000)
        model = ok.Model(list("abcde"), covariance=ok.Matern(2.5), drift=None, criterion="ml")
        model.observe(x, y)
        own = seconds(model.fit)
        peer = GaussianProcessRegressor(
            kernels.ConstantKernel() * kernels.Matern(np.ones(5), nu=2.5) + kernels.WhiteKernel(0.1)
        )
        theirs = seconds(lambda: peer.fit(x, y))  # noqa: B023
        row(
            seed,
            own,
            f"{model.report().log_likelihood:.3f}",
            theirs,
            f"{peer.log_marginal_likelihood_value_:.3f}",
            theirs / own,
        )


def jura() -> None:
    """Cadmium at the test sites, where nickel and zinc are known too."""
    train, test = table("jura-train.csv"), table("jura-test.csv")
    row("responses", "RMSE", "mean absolute error")
    for responses in (["Cd"], ["Cd", "Ni", "Zn"]):
        model = ok.Model(["Xloc", "Yloc"], responses)
        model.observe(pd.concat([train, test.assign(Cd=np.nan)]))
        error = model.predict(test).mean[:, 0] - test["Cd"].to_numpy()
        row(", ".join(responses), float(np.sqrt(np.mean(error**2))), float(np.abs(error).mean()))


def false_alarms() -> None:
    """Readings between alarms of the refit policy's test, with right parameters and after a change."""
    random, policy = np.random.default_rng(0), ok.RefitPolicy()

    def run_length(draw: Callable[[int], Floats], level: float, step: int) -> int:
        watch = Watch(1, level=level)
        while not policy.reason(watch, 1, 0.0):
            watch = watch.after(draw(step), 0, step)
        return watch.arrived

    def heavy(n: int) -> Floats:
        return random.standard_t(4, n) / np.sqrt(2)

    row("scores", "mean readings until an alarm")
    row("normal", np.mean([run_length(random.standard_normal, Watch.level, 5000) for _ in range(100)]))
    row("Student, 4 degrees of freedom", np.mean([run_length(heavy, level_of(heavy(5000)), 1000) for _ in range(100)]))
    for factor in (4, 2, 0.25):
        draw = partial(random.normal, 0, np.sqrt(factor))
        row(f"variance times {factor}", np.mean([run_length(draw, Watch.level, 1) for _ in range(100)]))


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    arguments(
        __doc__,
        {
            "satellite": satellite,
            "kin40k": kin40k,
            "gpboost": gpboost,
            "tables": tables,
            "small-samples": small_samples,
            "exact-fit": exact_fit,
            "jura": jura,
            "false-alarms": false_alarms,
        },
    )
