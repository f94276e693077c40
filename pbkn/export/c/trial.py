"""A short track in both precisions, to refuse single precision where it is not enough."""

from collections.abc import Iterator

import numpy as np
import torch

from pbkn.common.errors import PbknError
from pbkn.common.packing import Floats
from pbkn.compiler.evaluation import Evaluation
from pbkn.compiler.function import Function
from pbkn.export.step import ExportedStep

TOLERANCE = 0.05  # standard deviations
# A covariance loses most digits where it shrinks: at the start, and after an outage.
ROWS, OUTAGE = 60, range(25, 45)


def check_single(step: ExportedStep, advance: Function, doubles: set[int]) -> None:
    space = step.method.system.space
    start, rows = _track(step)
    exact, rough = (_results(step, advance, own, start, rows) for own in (None, doubles))
    for (x, deviation), (rough_x, rough_deviation) in zip(exact, rough, strict=True):
        if not np.isfinite(x + deviation).all():
            return  # the model has left its domain, so later rows would show nothing
        change = space.difference(torch.from_numpy(rough_x), torch.from_numpy(x)).numpy()
        errors = np.maximum(abs(change), abs(rough_deviation - deviation)[space.kept])
        unit = _units(step, deviation)
        if not (errors <= TOLERANCE * unit).all():
            worst = int(np.nan_to_num(errors / unit, nan=np.inf).argmax())
            size = errors[worst] / unit[worst]
            effect = f"is off by {size:.2g} deviations" if np.isfinite(size) else "breaks down"
            raise PbknError(
                f"Single precision is not enough for this filter: on a trial track, "
                f"{space.tangent_names[worst]!r} {effect}, where {TOLERANCE} "
                "deviations are allowed. Use precision='double', "
                "or measure large values from a nearer origin."
            )


def _units(step: ExportedStep, deviation: Floats) -> Floats:
    """In the tangent space. A state that is known exactly is measured by its usual error."""
    space = step.method.system.space
    unit = deviation[space.kept]
    for parts, turn in zip(space.rotations, space.turns, strict=True):
        unit[turn] = 2 * np.sqrt(np.square(deviation[parts]).sum() / 3)
    return np.where(unit > 0, unit, step.method.scales.error.numpy())


@torch.inference_mode(False)
@torch.no_grad()
def _track(step: ExportedStep) -> tuple[Floats, Floats]:
    """An initial state and packed rows, simulated amid the training data."""
    system, scales = step.method.system, step.method.scales
    rng = np.random.default_rng(0)

    def noise(size: torch.Tensor) -> torch.Tensor:
        return size * torch.from_numpy(rng.normal(size=(1, len(size))))

    start = x = system.space.add(scales.centre, noise(0.3 * scales.spread))
    dt = scales.dt.reshape(1, 1)
    reported = step.method.n * step.method.reads_variance
    rows = []
    for index in range(ROWS):
        side = scales.side_centre + noise(0.1 * scales.side_spread)
        u = side[:, : len(step.outline.inputs)]
        x = system.space.normalised(system.move(x, u, dt))
        y = system.channels.add(system.observe(x, u, dt), noise(scales.noise))
        y = y * torch.nan if index in OUTAGE else y
        starts_here = torch.full_like(dt, index == 0 and bool(scales.placeable))
        rows.append(torch.cat([y, dt, starts_here, side, (y * torch.nan)[:, :reported]], dim=-1))
    return start.numpy().T, torch.cat(rows).numpy()[..., None]


def _results(
    step: ExportedStep, advance: Function, doubles: set[int] | None, start: Floats, rows: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """Each row's estimate and standard deviations."""
    run, matrices = Evaluation(advance, doubles), [W[step.fold] for W in step.matrices]
    state = Evaluation(step.begin)({"start": start, "row": rows[0]})["state"]
    for row in rows:
        found = run({"constants": step.constants.T, "state": state, "row": row}, matrices)
        state, variances = found["next_state"], found["covariance"][:: step.method.m + 1, 0]
        yield found["estimate"][:, 0], np.sqrt(np.where(variances < 0, np.nan, variances))
