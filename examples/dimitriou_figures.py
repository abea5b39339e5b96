"""Redraw figures 1 and 2 of Dimitriou (2024) in dimitriou_figures.png.

Two states have arrival rates 2 and 8, and either alternate or are drawn afresh for each customer.
Service times grow with u. They are long where interarrival times are long in figure 1, and where
those are short in figure 2.
"""

import matplotlib.pyplot as plt
import numpy as np

import semiq as sq

CHAINS = {"alternating states": [[0, 1], [1, 0]], "independent states": [[0.5, 0.5], [0.5, 0.5]]}
SERVICE_RATES = {"Figure 1": (4, 10), "Figure 2": (10, 4)}


def queue(transitions, service_rates, u):
    return sq.AutoregressiveQueue(
        transitions,
        service=[sq.Exponential(rate=rate / u) for rate in service_rates],
        interarrival=[sq.Exponential(rate=2), sq.Exponential(rate=8)],
        retention=0.3,
    )


scales = np.linspace(0.25, 5, 20)
figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, (title, rates) in zip(axes, SERVICE_RATES.items(), strict=True):
    for label, chain in CHAINS.items():
        ax.plot(scales, [queue(chain, rates, u).workload().mean() for u in scales], label=label)
        middle = queue(chain, rates, u=2)
        print(f"{title}, {label}: the mean workload at u = 2 is {middle.workload().mean():.4f}")
    ax.set(title=f"{title}: cross-correlation {middle.cross_correlation():+.2f}", xlabel="u")
    ax.grid(alpha=0.3)
axes[0].set_ylabel("mean workload")
axes[0].legend()
figure.savefig("dimitriou_figures.png", dpi=120)
