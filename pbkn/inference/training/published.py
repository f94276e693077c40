"""Trains a published method. Its units and first weights come from `ekf_tuned`."""

from dataclasses import replace

import numpy as np
import torch

from pbkn.data.tracks import Row, Tracks
from pbkn.filters import kalman
from pbkn.filters.base import Method
from pbkn.filters.moments import tangent_covariance
from pbkn.filters.robust.model import Factors
from pbkn.filters.robust.step import RobustEKF, TunedEKF
from pbkn.filters.trainable import Steady, Trainable
from pbkn.inference.ladder import Ladder
from pbkn.inference.program import losses
from pbkn.inference.program.training import TrainingProgram
from pbkn.inference.training.data import TrainingData
from pbkn.inference.training.loop import train
from pbkn.inference.training.trainer import Outcome, Trainer, never_finite
from pbkn.inference.training.validation import Validator
from pbkn.inference.training.windows import Windows
from pbkn.stepping.draws import isolated
from pbkn.stepping.method import Options
from pbkn.stepping.runs import Ensemble, filtered

LONGEST_TRACK = 5000  # longer ones are trained on in pieces
USUAL_ROWS = 30_000  # with more, a network takes up to twice its usual steps


def trained(
    trainer: Trainer, name: str, method: Trainable, loss: str, data: TrainingData
) -> tuple[Outcome, RobustEKF]:
    """And the `ekf_tuned` that it started from."""
    (training, _), (validation, _) = data.in_pieces(LONGEST_TRACK).split(trainer.seed)
    tuned = TunedEKF(method.ss, method.scales, method.guide, Options())
    own = TrainingData(data.scales, training, training.track_of_row, None)
    first = Ladder(replace(trainer, steps=None), tuned, "nll", own).climbed()
    with isolated(trainer.seed), torch.no_grad():
        method.initialise_from(_steady(trainer.ensemble(tuned), validation))

    def running() -> Method:
        with isolated(0):
            return method.for_running()

    if first.run.interrupted:
        return Outcome(running(), first.run), tuned
    of_tuned = trainer.scans(tuned)(losses.terms(tuned, "nll"))
    rival = Validator(tuned, of_tuned, "nll", validation, 0)()

    scans, schedule = trainer.scans(method), method.schedule
    longer = min(max(len(training.rows) / USUAL_ROWS, 1) ** 0.3, 2)
    steps = round(longer * (schedule.steps if scans.is_compiled else schedule.steps_in_torch))
    steps = steps if trainer.steps is None else trainer.steps
    scan, labels = scans(losses.terms(method, loss)), int(np.isfinite(training.truth).sum())
    validate = Validator(method, scan, loss, validation, trainer.seed)
    program = TrainingProgram(method, scan, method.kl_weight(labels))
    windows = Windows(method, [training], schedule.window, trainer.seed, has_restarts=True)
    # A time loop's cost follows its length, and validation should cost less than training.
    interval = max(25, -(-steps // 15), int(validation.lengths.max()) // 80)
    with trainer.progress(name, steps) as show:
        run = train(program, windows, validate, steps, interval, trainer.seed, show)
    if run.checks and run.checks[run.best_step].loss == np.inf:
        raise never_finite(name)
    return Outcome(running(), run, run.checks.get(run.best_step), rival), tuned


@np.errstate(all="ignore")
def _steady(ensemble: Ensemble, tracks: Tracks) -> Steady:
    """The filter's next step in the middle of the data, with every channel present."""
    tuned, scales = ensemble.method, ensemble.method.scales
    assert isinstance(tuned, RobustEKF)
    found = tangent_covariance(
        tuned.system.space, tuned.moment_layout.unpack(filtered(ensemble, tracks))
    )
    found = found[found.isfinite().all(-1).all(-1)]
    order = (kalman.diagonal(found) @ scales.error**-2).argsort()
    posterior = found[order[len(order) // 4 : len(order) - len(order) // 4]].mean(0)

    member, x = tuned.member({}), scales.centre + 0.01 * scales.spread
    u, none = scales.side_centre[: len(tuned.ss.inputs)], x[:0]
    row = Row(scales.channel_centre, scales.dt, 0 * scales.dt, u, none, none)
    moved = tuned.predicted(member, x, none, row)
    F, H = (J.nan_to_num(0, 0, 0) for J in (moved.F, tuned.observed(member, x, row)[1]))
    Q, R = tuned.process_noise(member, moved._replace(F=F), Factors()), tuned.noise.R(member)
    prior = kalman.sandwich(F, posterior) + Q
    S = kalman.sandwich(H, prior) + R
    K = kalman.solve(kalman.cholesky(S), H @ prior).T
    return Steady(
        posterior, prior, S, K, H, Q, R, member["given_variance"], member["unknown_variance"]
    )
