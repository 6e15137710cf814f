# %% [markdown]
# # Has this log been falsified?
#
# This is a synthetic log of four trucks, whose NOx emission follows from the engine's load and the
# exhaust's temperature. We lower 150 of one truck's readings by a quarter, and audit the log before
# and after. The audit is told the legal limit, and nothing of the cheat or of how NOx depends on
# the signals.

# %%
import numpy as np
import pandas as pd

import cpssim

rng = np.random.default_rng(0)
load, exhaust = rng.normal(size=(2, 2000))
true_nox = 200 + 40 * load - 20 * exhaust + 8 * rng.normal(size=2000)
log = pd.DataFrame({"truck": np.repeat([*"ABCD"], 500), "load": load, "exhaust": exhaust})
log["nox"] = true_nox
before = cpssim.audit_log(log, value="nox", limit=230, group="truck")

log.loc[700:849, "nox"] *= 0.75  # rows 701 to 850, since an audit counts from 1
after = cpssim.audit_log(log, value="nox", limit=230, group="truck")

print(f"Before: {before.verdict}. After: {after.verdict}.")
print(after.findings[["kind", "group", "first_row", "last_row", "hidden"]])
print("Really hidden:", ((true_nox > 230) & (log.nox <= 230)).sum())

# %%
figure = after.plot()
figure.show()

# %% [markdown]
# ## Answer
#
# Yes. The audit finds no evidence in the honest log. In the other, it names truck B and rows 701 to
# 850, which are exactly those that we lowered, and it estimates 36 hidden exceedances where there
# are 38. This is one synthetic log whose signals predict the reading well, so it says nothing of
# how often an audit is right on real logs.
