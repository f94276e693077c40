"""Fit a filter, draw whole paths from it, and let it learn from a later log."""

import pbkn

ss = pbkn.models.constant_velocity(["x", "y"])
noise = {"Q": [0, 0, 0.02, 0.02], "R": 1.0}
data, test = pbkn.split(pbkn.simulate(ss, trajectories=60, steps=60, **noise), test=0.25)

filt = pbkn.fit(ss, data, guide="mc_dropout")
print(filt, pbkn.score(filt.predict(test), test).attrs["summary"], sep="\n")

paths = filt.sample(test, draws=200, paths=True)["path_draw"].sel(state=["x", "y"])
length = ((paths.diff("step") ** 2).sum("state") ** 0.5).sum("step").isel(trajectory=0)
print("The first path is {:.1f} to {:.1f} long.".format(*length.quantile([0.025, 0.975]).values))

filt.save("old.safetensors")
today = pbkn.simulate(ss, trajectories=5, steps=60, **noise | {"R": 9.0}, seed=1)
print(pbkn.fit(ss, today, prior=pbkn.load("old.safetensors")))
