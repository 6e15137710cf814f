# %% [markdown]
# # How close does each estimator come to the Cramér–Rao bound?
#
# A plant with two unknown parameters is seen through one bit a step, for 4,000 steps. An attacker
# turns a 1 into a 0 with probability p, and a 0 into a 1 with probability 0.3. No unbiased
# estimator can have a smaller mean squared error than the bound.

# %%
import matplotlib.pyplot as plt

import cpssim

scenario = cpssim.load_scenario("estimators").replace({"sweep.attacker.p": [0.0, 0.2, 0.4]})
result = cpssim.run(scenario, steps=4000, runs=150)

summary = result.summary.copy()
summary["ratio"] = summary.mse / summary.mse_bound
summary["margin"] = 1.96 * summary.mse_se / summary.mse_bound
print(summary[["attacker.p", "estimator", "ratio", "margin"]].round(2))

# %%
labels = {
    "attacker.p": "flip probability $p$",
    "mse": r"mean of $\|\hat\theta - \theta\|^2$, with 95% interval",
    "newton": "quasi-Newton",
    "gradient": "stochastic gradient",
}
figure, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
result.plot("sweep", ax=axes, labels=labels)
plt.show()

# %% [markdown]
# ## Answer
#
# The default estimator, `joint`, cannot be told from the bound: its error is 1.0 to 1.1 times as
# large, with 95% margins of about 0.2. At this length and with their default tuning, the two
# recursive estimators have about 9 to 47 times the bound, give or take a quarter of that.
