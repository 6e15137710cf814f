# %% [markdown]
# # How many probes are worth sending?
#
# Probes are known bits, from which the estimator learns how often the attacker flips. Suppose that
# the link may carry 8,000 bits in all, so that each probe takes the place of a measurement. The
# input is weak here, so the measurements alone say little about the flips.

# %%
import matplotlib.pyplot as plt
import numpy as np

import cpssim

BITS = 8000
base = cpssim.load_scenario("best_insertion").replace(search=None, sweep=None)


def with_probes(counts):
    """A cell for each count of probes in 100 steps, half of which are 0s."""
    cells = [
        {"steps": BITS * 100 // (100 + n), "insertion.zeros": n // 2, "insertion.ones": n // 2}
        for n in counts
    ]
    return base.replace(sweep={"split": cells})


fine, coarse = np.arange(2, 101, 2), np.array([2, 6, 16, 40, 100])
bound = cpssim.cramer_rao_bound(with_probes(fine)).mse_bound  # this needs no runs
summary = cpssim.run(with_probes(coarse), runs=150).summary

good = fine[bound < 1.1 * bound.min()]
print(f"Best: {fine[bound.argmin()]} probes. Within 10% of it: {good.min()} to {good.max()}.")
print(summary[["probes_per_measurement", "mse", "mse_se", "mse_bound"]])

# %%
figure, axes = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
axes.axvspan(good.min(), good.max(), color="0.92", label="bound within 10% of its least")
axes.plot(fine, bound, color="black", label="Cramér–Rao bound")
axes.errorbar(
    coarse,
    summary.mse,
    1.96 * summary.mse_se,
    fmt="o",
    capsize=3,
    label="simulated, with 95% interval",
)
axes.set(xlabel="probes for every 100 measurements", ylabel="mean squared error", ylim=(0, None))
axes.legend()
plt.show()

# %% [markdown]
# ## Answer
#
# About one probe for every three measurements is best, and the optimum is flat: from 14 to 66
# probes in 100, the bound stays within 10% of its least value. Sending only 2 in 100 raises it by
# three quarters. The simulated errors agree with the bound, but they are too noisy to place the
# optimum. Their bars also err together, since the cells share their random numbers.
