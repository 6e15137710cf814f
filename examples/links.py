# %% [markdown]
# # Which link of my network is attacked?
#
# Five level switches watch one tank, and four of them report through two relays. One link flips 20%
# of the 1s and 40% of the 0s, and others lose or delay bits by nature. The estimator knows the
# network's layout, and sees only what becomes of each sensor's probes.

# %%
import matplotlib.pyplot as plt

import cpssim

result = cpssim.run("five_sensors", steps=1000, runs=60)
print(result.links[["from", "to", "p", "p_hat", "q", "q_hat", "named"]].round(3))
print(result.table(["links_right"]))  # the share of runs that name the attacked link and no other

# %%
figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
result.plot("network", ax=panels)
plt.show()

# %% [markdown]
# ## Answer
#
# It is the link from `south` to the centre. All 60 runs name that link and no other, so the share
# of runs that do is at least 94%, with 95% confidence. The probes could not tell this from the same
# attack on both of the links into `south`.
