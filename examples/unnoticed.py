# %% [markdown]
# # What is the worst attack that goes unnoticed?
#
# The probes are periodic, so an attacker can spare them and flip only measurements. This one turns
# 0s into 1s, and the `consistency` detector looks for such a mismatch with the probes. A search
# tunes the flip rate for the largest error, while at most one run in ten may detect the attack. The
# winner is then measured on fresh runs, since its own trials flatter it.

# %%
import matplotlib.pyplot as plt
from scipy.stats import binomtest

import cpssim

scenario = cpssim.load_scenario("quickstart").replace(
    steps=2000,
    runs=100,
    attacker={"kind": "probe-aware", "knows": "timing", "p": 0.0, "q": 0.0},
    detectors={"kind": "consistency"},
)
search = {
    "maximise": "mse",
    "vary": {"attacker.q": [0.0, 0.3]},
    "keep": {"detection_rate": {"at_most": 0.1}},
    "trials": 14,
    "runs": 30,
}
result = cpssim.run(scenario.replace(search=search))
worst = result.summary.iloc[0]
honest = cpssim.run(scenario).summary.iloc[0]
print(result.table(["attacker.q", "mse", "detection_rate", "coverage"]))
print(f"With no attack, the error is {honest.mse:.4f} ± {honest.mse_se:.4f}.")

# %%
trials = result.trials.query("stage == 'search'")
rate = worst.detection_rate
low, high = binomtest(round(rate * worst.runs), worst.runs).proportion_ci()
figure, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
axes.axvspan(0, 10, color="0.92", label="allowed")
axes.plot(100 * trials.detection_rate, trials.mse, ".", label="a trial of 30 runs")
axes.errorbar(
    100 * rate,
    worst.mse,
    xerr=[[100 * (rate - low)], [100 * (high - rate)]],
    yerr=1.96 * worst.mse_se,
    fmt="o",
    capsize=3,
    label="the winner on 100 fresh runs, with 95% intervals",
)
axes.axhline(honest.mse, color="black", linestyle=":", label="no attack")
axes.set(xlabel="runs that detect the attack (%)", ylabel="mean squared error", yscale="log")
axes.legend(loc="center right", fontsize="small")
plt.show()

# %% [markdown]
# ## Answer
#
# The best attack found flips about 13% of the measured 0s. It raises the error from 0.020 ± 0.005
# to 0.36 ± 0.05 (95% margins), and only 1 of 100 fresh runs detects it. This is a lower bound on
# the worst case: the winner stays short of the detections that it is allowed, and a longer search
# or another kind of attacker may do more harm.
