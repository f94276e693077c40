"""Trains the monitor on injected faults, and lets it act as far as the sound data allows.

What the monitor does changes what it sees next. So its features are recorded anew after each
round of training, with the monitor at work.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pbkn.compiler.lanes import LANES
from pbkn.data.tracks import Tracks
from pbkn.inference.constants.admission import compared, left_out_sums
from pbkn.inference.training.trainer import Scans
from pbkn.inference.upper import perceptrons
from pbkn.inference.upper.faults import Faults
from pbkn.inference.upper.judge import Judge
from pbkn.stepping.eager import in_pieces
from pbkn.stepping.runs import prepared
from pbkn.stepping.scan import Probe, Scan

ROUNDS, STEPS, DECAY = 4, 300, 0.02
SECONDS = 100_000.0  # of data with faults in a round, unless that takes more than
MOST_WORK = 1_500_000 * 12**2  # rows of a filter of so many states
MOST_SAMPLES = 40_000  # from a round
MISSED = 2.0  # what a missed fault costs in training, against a false alarm
REJECTION_TIMEOUT = 100.0  # seconds for which a sensor that locates may be held off, at most
FALSE_ALARMS = 0.003  # the share of sound rows on which a sensor may be named
# What is taken off the log-odds besides, for the sensors that locate and for the others; and the
# share of the timeout. The boldest come first.
TRIED = (
    *((0, 0, 1), (1.5, 0, 1), (0, 1.5, 1), (0, 0, 0)),
    *((1.5, 1.5, 1), (1.5, 1.5, 0), (3, 3, 0), (6, 6, 0)),
)
# In the loss on sound data. A monitor that holds nothing off may cost its standard error more,
# up to the second figure, or one false alarm in a small data set would silence it.
MOST_COST, MOST_BY_CHANCE = 0.01, 0.04


def fit_monitor(scans: Scans, judge: Judge, steps: int | None, seed: int) -> float:
    """It gives the gain on sound data, which is about zero at best."""
    method, monitor = judge.method, judge.method.monitor
    scan, rng = scans(Probe(lambda parts, _: parts["features"])), np.random.default_rng([seed, 1])
    tracks, fold = _some_tracks(judge, rng, scans.is_compiled)
    faults, found = Faults(method, rng), []
    for number in range(ROUNDS if scans.is_compiled else 1):
        # It must name a faulty sensor whether it may hold it off or has to follow it.
        monitor.settings.zero_()[-1] = REJECTION_TIMEOUT * (number % 2)
        spoiled = replace(tracks, rows=tracks.rows.copy())
        with np.errstate(invalid="ignore"):
            laid = [faults.lay_over(own) for own in np.split(spoiled.rows, tracks.offsets[1:-1])]
        rows, features = _recorded(scan, judge, spoiled, share=float(number > 0))
        found.append((features, torch.tensor(np.vstack(laid)[rows]), torch.tensor(fold[rows])))
        features, labels, folds = map(torch.cat, zip(*found, strict=True))
        if len(features) < 2:
            return _silenced(judge)
        if not number:
            perceptrons.standardise(monitor.network, features)
        standard = monitor.network.standardised(features)
        loss = partial(_cross_entropy, labels.where(monitor.is_checked, torch.nan))
        count = STEPS if steps is None else min(max(3 * steps, STEPS // 2), STEPS)
        perceptrons.cross_fit(monitor.network, standard, folds, loss, count, DECAY)

    count = min(len(tracks.lengths), max(LANES, len(judge.objective.targets.tracks.lengths)))
    rows, features = _recorded(scan, judge, tracks.take(np.arange(count)), share=0.0)
    standard = monitor.network.standardised(features)
    log_odds = perceptrons.left_out(monitor.network, standard, torch.from_numpy(fold[rows]))
    # The median over the folds, since sound data may hold a real fault or two.
    by_fold = [
        log_odds[fold[rows] == own].quantile(1 - FALSE_ALARMS, dim=0)
        for own in np.unique(fold[rows])
    ]
    return _admitted(judge, torch.stack(by_fold).median(0).values.clamp(min=0))


def _cross_entropy(labels: Tensor, log_odds: Tensor, rows: Tensor) -> Tensor:
    own = labels[rows]
    return torch.nn.functional.binary_cross_entropy_with_logits(
        log_odds, own.nan_to_num(0), (~own.isnan()).double(), pos_weight=torch.tensor(MISSED)
    )


def _silenced(judge: Judge) -> float:
    judge.method.shares[judge.method.optional.index("monitor")] = 0.0
    return 0.0


def _admitted(judge: Judge, caution: Tensor) -> float:
    tried, locates = torch.tensor(TRIED).double(), judge.method.groups.locates
    more = torch.where(locates, tried[:, :1], tried[:, 1:2])
    settings = torch.cat([caution + more, REJECTION_TIMEOUT * tried[:, 2:]], dim=-1)
    draws = [judge.draw({"monitor": float(i > 0)}) for i in range(len(TRIED) + 1)]
    pairs = zip(draws, [settings[0], *settings], strict=True)
    silent, *sums = left_out_sums(
        judge.objective, [d | {"settings": s.repeat(len(d["raw"]), 1)} for d, s in pairs]
    )
    for own, found in zip(settings, sums, strict=True):
        gain, _, error = compared(judge.objective, found, silent, judge.blocks)
        if gain > -MOST_COST - (0.0 if own[-1] else min(error, MOST_BY_CHANCE)):
            judge.method.monitor.settings.copy_(own)
            return gain
    return _silenced(judge)


def _some_tracks(
    judge: Judge, rng: np.random.Generator, is_compiled: bool
) -> tuple[Tracks, np.ndarray]:
    """Tracks with nothing hidden, as often as it takes; and the fold that leaves out each row."""
    method, targets = judge.method, judge.objective.targets
    rows, m, n = targets.tracks.rows.copy(), method.m, method.n
    rows[:, :n] = targets.tracks.truth[:, m : m + n]
    tracks = replace(targets.tracks, rows=rows, truth=targets.fold[:, None].astype(float))
    size = method.system.space.dimension + sum(method.hidden_sizes)
    most = MOST_WORK / max(size, 8) ** 2 / (1 if is_compiled else 5)
    seconds = max(SECONDS, 2000 * float(method.gain.spacing))
    wanted = min(seconds / rows[:, n].clip(max=method.longest_step).mean(), most)
    lengths = np.minimum(tracks.lengths, max(round(most / LANES), 1))
    count = LANES * max(round(wanted / lengths.mean() / LANES), 1)
    order = np.resize(rng.permutation(len(lengths)), count)
    tracks = tracks.take(order, lengths[order])
    return tracks, tracks.truth[:, 0].astype(np.int64)


def _recorded(scan: Scan, judge: Judge, tracks: Tracks, share: float) -> tuple[np.ndarray, Tensor]:
    """Some rows at which the monitor runs, and its features there."""
    method, given = judge.method, prepared(judge.method, tracks)
    draw = judge.draw({"monitor": share})
    (columns,) = method.groups.locates[method.scales.structure.owner[: method.n]].numpy().nonzero()
    runs = np.flatnonzero(np.isfinite(given.rows[:, columns]).any(axis=1))
    is_wanted, size = np.zeros(len(given.rows), bool), method.monitor.symptoms.size
    is_wanted[runs[:: 1 + len(runs) // MOST_SAMPLES]] = True

    def member(group: np.ndarray, _: int) -> dict[str, Tensor]:
        return method.member({site: own[group % len(own)][None] for site, own in draw.items()})

    rows, features = [], []
    for index, real, found in in_pieces(scan, given, member, 1, size, 1024):
        kept = real & is_wanted[index]
        rows.append(given.slots[index[kept]])
        features.append(found[0][torch.from_numpy(kept)])
    is_finite = torch.cat(features).isfinite().all(-1)
    return np.concatenate(rows)[is_finite.numpy()], torch.cat(features)[is_finite]
