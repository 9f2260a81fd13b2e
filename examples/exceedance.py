"""Where a concentration may pass a limit, and over how much of the region."""

import matplotlib.pyplot as plt
import numpy as np

import onlinekrig as ok

LIMIT = 50
rng = np.random.default_rng(0)
sensors = 10 * rng.random((35, 2))
plume = 25 + 35 * np.exp(-((sensors - [6, 4]) ** 2).sum(axis=1) / 9)

model = ok.Model(["x", "y"], "pm10", covariance=ok.Matern(nu=1.5, variance=120.0, scale=3.0), noise=4.0)
model.observe(sensors, plume + rng.normal(0, 2, len(sensors)))
nodes = np.mgrid[0:10:30j, 0:10:30j].reshape(2, -1).T
prediction = model.predict(nodes)
share = (model.simulate(nodes, 500, seed=0) > LIMIT).mean(axis=1)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.7), layout="constrained")
panels = {"90% quantile": prediction.quantile(0.9), f"Probability above {LIMIT}": prediction.exceedance(LIMIT)}
for ax, (title, values) in zip(axes, panels.items(), strict=False):
    figure.colorbar(ax.pcolormesh(*nodes.T.reshape(2, 30, 30), values.reshape(30, 30)))
    ax.plot(*sensors.T, "w.")
    ax.set(title=title, xlabel="x", ylabel="y")
axes[2].hist(100 * share, bins=20)
axes[2].set(title=f"Area above {LIMIT}", xlabel="% of the region", ylabel="realizations")
figure.savefig("exceedance.png")
