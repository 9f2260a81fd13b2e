"""A few costly assays, helped by a cheap sensor that is read at other places."""

import matplotlib.pyplot as plt
import numpy as np

import onlinekrig as ok

rng = np.random.default_rng(0)
few, many, at = np.array([0.5, 2, 3.5, 9]), rng.uniform(0, 10, 50), np.linspace(0, 10, 300)
assay, sensor = np.sin(1.3 * few) + 0.05 * few, 5 + np.sin(1.3 * many) + rng.normal(0, 0.1, 50)
shape = ok.Matern(nu=2.5, variance=1.0, scale=1.8)

figure, axes = plt.subplots(2, sharex=True, sharey=True, layout="constrained")
for ax, correlation in zip(axes, [0.0, 0.97], strict=True):
    covariance = ok.Coregional(shape, matrix=[[1, correlation], [correlation, 1]])
    model = ok.Model(["x"], ["assay", "sensor"], covariance=covariance, noise=[1e-4, 0.01])
    model.observe({"x": few, "assay": assay})
    model.observe({"x": many, "sensor": sensor})
    p = model.predict(ok.Value(at, response="assay"))
    ax.fill_between(at, p.mean - 2 * p.std, p.mean + 2 * p.std, alpha=0.25)
    ax.plot(at, p.mean, label="mean ± 2 std")
    ax.plot(at, np.sin(1.3 * at) + 0.05 * at, "k--", linewidth=1, label="truth")
    ax.plot(few, assay, "ko", label="assays")
    ax.set_title("with the sensor" if correlation else "assays alone")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
figure.savefig("cokriging.png")
