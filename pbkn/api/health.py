"""What ``pbkn fit`` says of a new filter in plain words."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import torch
import xarray as xr

from pbkn.api.filter import Filter
from pbkn.api.trials import drift, rough
from pbkn.calibration.faults import FAULTY
from pbkn.calibration.scores import score
from pbkn.common.errors import PbknError, PbknWarning
from pbkn.filters.robust.model import PARAMETERS
from pbkn.filters.robust.step import RobustEKF

OUTAGES = (10.0, 60.0)  # seconds
# Beyond these, something looks wrong.
DELAYS = (0.5, 0.15)  # seconds: of a sensor that locates, and of any other
GAIN = 0.15  # an error of scale
DEVIATIONS = 3.0  # of a parameter from its prior
NOISE = 10.0  # times the usual
FAULTS = 0.05  # the share of rows on which a sensor is called faulty
MISJUDGED = 2.0  # the factor between the errors and the error bars


def health(filt: Filter, data: Sequence[xr.Dataset]) -> list[str]:
    method = filt._fitted.method
    if not isinstance(method, RobustEKF):
        return []
    remarks, drifts = list(_of_constants(method)), []
    if not filt.history.attrs["converged"]:
        remarks.append("The fit has not converged.")
    with warnings.catch_warnings(action="ignore", category=PbknWarning), suppress(PbknError):
        scale = float(score([filt.predict(part) for part in data[:1]], data[:1])["error_scale"])
        if abs(math.log(scale)) > math.log(MISJUDGED):
            remarks.append(
                f"On this log, the errors are {scale:.2g} times what the error bars say."
            )
        trials = filt._trials(data, 20, 0)
        faults = trials.sound.get("fault", np.empty((0, 0))).T
        for sensor, fault in zip(method.sensors, faults, strict=False):
            if (share := np.mean(fault > FAULTY)) > FAULTS:
                remarks.append(f"{sensor} seems faulty on {share:.0%} of this log.")
        found = {seconds: drift(trials, seconds) for seconds in OUTAGES}
        unit = (
            method.system.units.get(method.ss.states[trials.position[0]]) if trials.position else ""
        )
        unit = f" {unit}" if unit else ""
        drifts = [
            f"{rough(own.error)}{unit} in {seconds:g} s" for seconds, own in found.items() if own
        ]
    count = f"{len(remarks)} things look" if len(remarks) > 1 else "one thing looks"
    lines = [f"The fit is done, but {count} wrong:" if remarks else "The fit is healthy."]
    lines += [f"  {remark}" for remark in remarks]
    if drifts:
        lines.append(f"In an outage of its position sensors, it drifts by {' and '.join(drifts)}.")
    return lines


@torch.no_grad()
def _of_constants(method: RobustEKF) -> Iterator[str]:
    own, groups, system = RobustEKF.member(method, {}), method.groups, method.system
    # Without truth, only the differences between the sensors' delays mean anything.
    delays = groups.total(own["delay"]) / groups.of_channel.sum(0).clamp(min=1)
    lags = torch.where(groups.locates, delays.relu(), delays - delays[groups.locates].min())
    for number in (groups.observes & (lags > torch.where(groups.locates, *DELAYS))).nonzero():
        sensor, lag = method.sensors[int(number)], float(lags[number])
        yield f"{sensor} is {lag:.2g} s behind. Check its time stamps."
    names = (*system.channels.tangent_names, *method.ss.inputs)
    gains = torch.cat([own["y_gain"], 1 / (1 + own["u_gain"]) - 1]).tolist()
    noises = torch.cat([own["r"], own["u"]]).tolist()
    for name, gain, noise in zip(names, gains, noises, strict=True):
        if abs(gain) > GAIN:
            side = "much" if gain > 0 else "little"
            yield f"{name} reads {abs(gain):.0%} too {side}. Check its scale."
        if noise > NOISE * system.accuracy.get(name, math.inf) and name not in system.unpredicted:
            yield f"{name} has a noise of {noise:.2g}, where {system.accuracy[name]:.2g} is usual."
    values = method.constants.values(method.mean[0])
    for name in system.priors:
        if (far := values[f"{PARAMETERS}.{name}"].abs().max()) > DEVIATIONS:
            yield f"The parameter {name} is {far:.0f} deviations from what was expected."
