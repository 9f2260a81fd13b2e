"""A field recovered from its means over 25 squares, with its total and that total's error."""

import matplotlib.pyplot as plt
import numpy as np

import onlinekrig as ok

lower = np.mgrid[0:5, 0:5].reshape(2, -1).T
upper = lower + 1
# The exact means of 2 + sin(x) cos(y) over the unit squares.
(x0, y0), (x1, y1) = lower.T, upper.T
means = 2 + (np.cos(x0) - np.cos(x1)) * (np.sin(y1) - np.sin(y0))

model = ok.Model(["x", "y"], covariance=ok.Matern(nu=2.5, variance=0.5, scale=2.0), noise=1e-4)
model.observe(ok.Block(lower, upper), means)
field = model.predict_mean(np.mgrid[0:5:60j, 0:5:60j].reshape(2, -1).T)
total = model.predict(ok.Block([[0, 0]], [[5, 5]], integral=True))

figure, axes = plt.subplots(1, 2, figsize=(8, 3.8), layout="constrained")
panels = {"observed means": means.reshape(5, 5), "predicted field": field.reshape(60, 60)}
for ax, (title, values) in zip(axes, panels.items(), strict=True):
    image = ax.imshow(values.T, origin="lower", extent=(0, 5, 0, 5), vmin=1, vmax=3)
    ax.set(title=title, xlabel="x", ylabel="y")
figure.colorbar(image, ax=axes)
figure.suptitle(f"Integral: {total.mean[0]:.2f} ± {total.std[0]:.2f}")
figure.savefig("blocks.png")
