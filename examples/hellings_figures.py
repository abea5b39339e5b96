"""Redraw figures 1 to 4 of Hellings, Mandjes and Blom (2012), from exact laws.

The paper simulated them. The environment is sped up n times, and M_i is the number present on
entering state i. Writes hellings_figures.png.
"""

import matplotlib.pyplot as plt
import numpy as np

import semiq as sq

CHAIN = [[0.2, 0.4, 0.4], [0, 0.2, 0.8], [1, 0, 0]]
MEANS = (2, 7, 1)


def queue(law, n=1):
    environment = sq.Environment(CHAIN, [law(mean) for mean in MEANS]).scaled(1 / n)
    return sq.InfiniteServerQueue(environment, [1, 3, 8], sq.Exponential(rate=1))


def uniform(alpha):
    """Uniform on E[T] · (α, 2 - α)."""
    if alpha == 1:
        return sq.Deterministic
    return lambda mean: sq.Uniform(alpha * mean, (2 - alpha) * mean)


LAWS = {
    "exponential": lambda mean: sq.Exponential(mean=mean),
    "uniform": uniform(0),
    "deterministic": sq.Deterministic,
}
SLOW = queue(sq.Deterministic).quasi_stationary_limit(at="transition")
FAST = queue(sq.Deterministic).fluid_limit()


def draw_laws(axes):
    counts = np.arange(16)
    for n in (1e-4, 0.5, 1, 2, 1e4):
        entering = queue(sq.Deterministic, n).occupancy(at="transition")
        for state, ax in enumerate(axes):
            ax.plot(counts, entering.given(state).pmf(counts), label=f"n = {n:g}")
    for state, ax in enumerate(axes):
        ax.plot(counts, SLOW.given(state).pmf(counts), "k:", label="limits")
        ax.plot(counts, FAST.pmf(counts), "k:")
        ax.set(xlabel="count", title=f"$M_{state + 1}$")
    axes[0].set_ylabel("Figure 1: probability")


def draw_distances(axes, laws, speeds, limit, label):
    for name, law in laws.items():
        results = [queue(law, n).occupancy(at="transition") for n in speeds]
        for state, ax in enumerate(axes):
            distances = [
                result.given(state).kl_divergence(limit.given(state)) for result in results
            ]
            ax.loglog(speeds, np.maximum(distances, 1e-14), label=name)
            ax.set(xlabel="n", ylim=(1e-9, 1))
    axes[0].set_ylabel(label)


if __name__ == "__main__":
    figure, rows = plt.subplots(4, 3, figsize=(11, 12), layout="constrained")
    slower, faster = np.geomspace(0.01, 1, 15), np.geomspace(1, 100, 9)
    widths = {f"α = {alpha:g}": uniform(alpha) for alpha in (0, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)}
    draw_laws(rows[0])
    draw_distances(rows[1], LAWS, slower, SLOW, "Figure 2: distance to the slow limit")
    draw_distances(rows[2], widths, slower, SLOW, "Figure 3: the same, for uniform laws")
    draw_distances(rows[3], LAWS, faster, FAST, "Figure 4: distance to the fast limit")
    for row in rows:
        row[-1].legend(fontsize="small")
    figure.savefig("hellings_figures.png", dpi=100)
    print("wrote hellings_figures.png")
