# %% [markdown]
# # Which detector is best?
#
# A link flips 10% of its bits by nature, and halfway through the run an attacker raises that to
# 14%. The built-in detector `change` must learn the natural rate from the probes. Its rivals are
# written here: a CUSUM test that is told both rates, and a count of the errors in the last 50
# probes. Each keeps a statistic, so one study gives its ROC curve over all thresholds.

# %%
import math

import matplotlib.pyplot as plt
import numpy as np

import cpssim

BEFORE, AFTER = 0.10, 0.14


@cpssim.compiled
class Cusum(cpssim.StatisticDetector):
    def prepare(self, setup):
        self.statistic = 0.0

    def alarm(self, reading, estimator):
        if reading.probe is not None:
            wrong = reading.bit != reading.probe
            ratio = AFTER / BEFORE if wrong else (1 - AFTER) / (1 - BEFORE)
            self.statistic = max(0.0, self.statistic + math.log(ratio))
        return self.statistic > 6


@cpssim.compiled
class Window(cpssim.StatisticDetector):
    def prepare(self, setup):
        self.errors, self.count = np.zeros(50), 0

    def alarm(self, reading, estimator):
        if reading.probe is not None:
            self.errors[self.count % 50] = reading.bit != reading.probe
            self.count += 1
            self.statistic = self.errors.sum()
        return self.statistic > 14


rate = {"kind": "step", "before": BEFORE, "after": AFTER, "start": 2001}
scenario = cpssim.load_scenario("example1").replace(
    attacker={"kind": "schedule", "p": rate, "q": rate}, detectors=["change", Cusum, Window]
)
result = cpssim.run(scenario, steps=4000, runs=300)

# Each detector at the lowest threshold that gives a false alarm in at most 5% of the runs.
allowed = result.roc.query("false_alarm_rate <= 0.05 and not own_limit")
best = allowed.groupby("detector").head(1)
print(best[["detector", "false_alarm_rate", "true_positive_rate", "true_positive_rate_se"]])

# %%
labels = {"Cusum": "CUSUM, told both rates", "Window": "errors in the last 50 probes"}
figure, axes = plt.subplots(figsize=(6.4, 4.4), layout="constrained")
result.plot("roc", ax=axes, labels=labels)
plt.show()

# %% [markdown]
# ## Answer
#
# The CUSUM test is best. With false alarms held to 5% of the runs, it finds the attack in 93% ± 3%
# of them, the window in 50% ± 6%, and `change` in 19% ± 4%. These margins are 1.96 standard errors
# at the chosen thresholds, which are themselves estimates. The ranking shows what knowledge is
# worth: both rivals need the natural rate to set a threshold, while `change` needs none, and a rise
# this small is nearly beyond it.
