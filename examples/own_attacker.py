# %% [markdown]
# # Do my confidence intervals hold against my own attacker?
#
# This attacker knows the plant's input, and flips bits only while that is positive. The default
# estimator, `joint`, assumes that every bit is flipped at the same rates, and `robust` does not.
# Both have covert probes, and both claim that their intervals hold the true parameter 95% of the
# time.

# %%
import matplotlib.pyplot as plt

import cpssim


@cpssim.compiled
class Insider(cpssim.Attacker):
    def __init__(self, rate: float = 0.6):
        self.rate = rate

    def tamper(self, message, rng):
        return message.bit ^ (message.regressor[0] > 0 and rng.random() < self.rate)


scenario = cpssim.load_scenario("quickstart").replace(
    attacker={"kind": Insider},
    insertion="covert",
    sweep={"estimator": ["joint", "robust"], "attacker.rate": [0.0, 0.1, 0.2, 0.3, 0.4]},
)
result = cpssim.run(scenario, steps=3000, runs=60)
print(result.table(["coverage", "mse"]))

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
for estimator, rows in result.summary.groupby("estimator"):
    rate = rows["attacker.rate"]
    left.errorbar(
        rate, 100 * rows.coverage, 196 * rows.coverage_se, marker="o", capsize=3, label=estimator
    )
    right.errorbar(rate, rows.mse, 1.96 * rows.mse_se, marker="o", capsize=3)
left.axhline(95, color="black", linestyle=":", label="claimed")
left.set(xlabel="the insider's flip rate", ylabel="intervals that hold the truth (%)")
right.set(xlabel="the insider's flip rate", ylabel="mean squared error", yscale="log")
left.legend(title="bars: ±1.96 standard errors")
plt.show()

# %% [markdown]
# ## Answer
#
# Those of `joint` do not: at a flip rate of 0.4, only 5% ± 5% of them hold the truth. Those of
# `robust` do, 97% to 98% of the time with margins of 3 to 4 points, though the attack raises its
# error about sixfold. The margins are 1.96 standard errors. This is evidence about one attacker,
# and no proof against others.
