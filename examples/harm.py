# %% [markdown]
# # Can flipped bits topple a pendulum, and what stops them?
#
# A cart balances a pendulum from one bit of its position and one of its angle, 200 times a second.
# After five seconds, an attacker starts to invert every bit in bursts of half a second on average.
# The defence hides a known probe bit beside each measurement. When the probes arrive inverted, the
# state estimator reads the measurements the other way round.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import binomtest

import cpssim

warnings.filterwarnings("ignore", ".*The state diverged")  # a fall is what we are counting
result = cpssim.run("pendulum", runs=100, trace=True)  # the trace holds each cell's first run
print(result.table(["unsafe_rate", "control_cost_median"]))

# %% [markdown]
# A run is unsafe once the cart is 1 m from the middle, or the pendulum 20° from upright.

# %%
SECONDS = 0.005  # a step
cases = {"undefended": ("No defence", "#D55E00"), "defended": ("Covert probes", "#0072B2")}
figure, panels = plt.subplot_mosaic(
    [["undefended", "all"], ["defended", "all"]],
    figsize=(8, 3.6),
    width_ratios=[3, 2],
    sharex=True,
    layout="constrained",
)
for case, (name, colour) in cases.items():
    cell = result.summary.set_index("case").cell[case]
    run = result.trace.query("cell == @cell and sensor == 2")
    time, angle = run.step * SECONDS, np.degrees(run.state_3_true)
    standing = (angle.abs() < 90).cummin()
    inverted = run.bit_sent != run.bit_received
    axes = panels[case]
    axes.fill_between(time, -45, 45, where=inverted & standing, color="0.8", label="bits inverted")
    axes.plot(time[standing], angle[standing], color=colour)
    axes.hlines([-20, 20], 0, 20, color="0.3", linestyle=":", linewidth=1, label="safe limits")
    axes.set(title=f"{name}: the first run", ylabel="angle (°)", xlim=(0, 20), ylim=(-45, 45))
    axes.set_yticks([-20, 0, 20])

    first_unsafe = result.runs.query("cell == @cell").first_unsafe_step * SECONDS
    times = np.linspace(0, 20, 101)
    counts = [binomtest(int((first_unsafe <= t).sum()), len(first_unsafe)) for t in times]
    low, high = 100 * np.transpose([count.proportion_ci() for count in counts])
    panels["all"].plot(times, [100 * count.statistic for count in counts], color=colour, label=name)
    panels["all"].fill_between(times, low, high, color=colour, alpha=0.2, linewidth=0)

panels["defended"].set(xlabel="time (s)", xticks=[0, 5, 10, 15, 20])
panels["undefended"].legend(
    loc="lower left", fontsize="small", ncols=2, borderaxespad=0.1, framealpha=1
)
panels["all"].set(title="100 runs, with 95% intervals", xlabel="time (s)", ylim=(-2, 100))
panels["all"].set_ylabel("runs that have been unsafe (%)")
panels["all"].legend(loc="upper left", fontsize="small")
plt.show()

# %% [markdown]
# ## Answer
#
# Without a defence, 91 of 100 runs become unsafe within 20 s (95% interval: 84% to 96%). With
# covert probes none does, which puts the risk from this attack below 4%. The price is twice as many
# bits.
