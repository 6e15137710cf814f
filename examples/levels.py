# %% [markdown]
# # How many quantiser levels are worth sending?
#
# A plant with θ = [3, −1] is identified through a link that flips a tenth of the bits. The sensor's
# thresholds either stay fixed, spread over the output's range, or follow the predicted output.
# Each doubling of the levels costs one more bit a step.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

import cpssim

LEVELS = [2, 4, 8, 16]
output = norm(scale=21**0.5)
sensors = {
    "fixed": [{"thresholds": output.ppf(np.arange(1, n) / n).tolist()} for n in LEVELS],
    "adaptive": [{"levels": n} for n in LEVELS],
}
study = cpssim.load_scenario("quickstart").replace(attacker={"p": 0.1, "q": 0.1}, steps=2000)

# %%
figure, axes = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
for name, tables in sensors.items():
    summary = cpssim.run(study.replace(sweep={"sensor": tables}), runs=100).summary
    print(summary.assign(levels=LEVELS)[["levels", "mse", "mse_se", "mse_bound"]])
    points = axes.errorbar(LEVELS, summary.mse, 1.96 * summary.mse_se, fmt="o", label=name)
    axes.plot(LEVELS, summary.mse_bound, color=points[0].get_color(), linewidth=1)
axes.set(xscale="log", yscale="log", xlabel="levels", ylabel="mean squared error")
axes.set_xticks(LEVELS, map(str, LEVELS))
axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
axes.set_title("Means with 95% intervals, and Cramér–Rao bounds", fontsize="medium")
axes.legend(title="thresholds")
plt.show()

# %% [markdown]
# ## Answer
#
# With fixed thresholds, a second bit cuts the error more than tenfold, and a third about threefold
# more. With adaptive ones, all further bits together lower the bound by less than a quarter. One
# bit at the predicted output is worth about as much as four bits of a fixed quantiser.
