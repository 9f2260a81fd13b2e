"""Find a minimum of Branin's function in 32 runs, asked for in batches of four."""

import matplotlib.pyplot as plt
import numpy as np

import onlinekrig as ok


def branin(x, y):
    return (y - 5.1 * x**2 / (4 * np.pi**2) + 5 * x / np.pi - 6) ** 2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x) + 10


study = ok.Study({"x": (-5.0, 10.0), "y": (0.0, 15.0)}, "minimize", noise=0, seed=0)
for _ in range(8):
    for trial in study.ask(4):
        study.tell(trial, branin(**trial.params))
print(study.best, study.outlook.text, sep="\n")

runs = study.to_frame()
x, y = np.meshgrid(np.linspace(-5, 10, 60), np.linspace(0, 15, 60))
believed = study.predict({"x": x.ravel(), "y": y.ravel()}).mean.reshape(x.shape)

figure, (where, progress) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
figure.colorbar(where.contourf(x, y, believed, [0, 2, 5, 10, 20, 50, 100, 200], norm="symlog", extend="both"))
where.scatter(runs.x, runs.y, c="white", edgecolors="black", clip_on=False)
where.set(title="the model, and the runs", xlabel="x", ylabel="y")
gap = runs.value - branin(np.pi, 2.275)
progress.semilogy(runs.id, gap, "o", label="run")
progress.step(runs.id, gap.cummin(), where="post", label="best so far")
progress.set(title="progress", xlabel="trial", ylabel="excess over the true minimum")
progress.legend()
figure.savefig("design_loop.png")
