"""The order in which a Kalman filter is fitted: each rung with those below it held still."""

import copy
from collections.abc import Collection
from dataclasses import replace

import torch
from torch import Tensor

from pbkn.compiler.lanes import LANES
from pbkn.filters.bayesian.method import BKN, UPPER
from pbkn.filters.robust.model import PARAMETERS
from pbkn.filters.robust.step import RobustEKF, TunedEKF
from pbkn.inference.constants.admission import left_out_sums
from pbkn.inference.constants.objective import Objective, Score
from pbkn.inference.constants.residuals import residuals
from pbkn.inference.constants.rungs import MOST_STEPS, Rung, Rungs
from pbkn.inference.earlier import Earlier
from pbkn.inference.training import folds
from pbkn.inference.training.data import TrainingData
from pbkn.inference.training.trainer import Outcome, Run, Scans, Trainer, never_finite
from pbkn.inference.upper.judge import Judge
from pbkn.inference.upper.monitor import fit_monitor
from pbkn.inference.upper.network import TRAINED, fit_network
from pbkn.inference.upper.readout import fit_readout
from pbkn.stepping.draws import isolated

ROWS_IN_TORCH = 300  # of a track's pieces, where a row costs as much for one track as for many
# The running noise scale has hardly any effect at first, so the search goes on from a fit without.
FIRST_STEADINESS = 1.5
# With an earlier fit's networks: the share of its rows that is worth so many more steps.
WORTH_TRAINING, FURTHER_STEPS = 0.2, 60
FEWEST_TO_CORRECT = 500  # rows; from fewer, a correction that gains by chance can do much harm
WIDEST_DRAW = 0.25  # in deviations of the prior: a normal posterior holds no further than that
MOST_RISE = 0.02  # of a member's loss, over that of the posterior's mean


class Ladder:
    """`method` always holds the best so far, so that Ctrl-C loses nothing."""

    def __init__(
        self,
        trainer: Trainer,
        method: RobustEKF,
        loss: str,
        data: TrainingData,
        earlier: Earlier | None = None,
    ) -> None:
        self.trainer, self.method, self.loss, self.run = trainer, method, loss, Run()
        self.lower = [name for name in RobustEKF.optional if name in method.used]
        self.earlier, self.has_validation = earlier, data.validation is not None
        if earlier is not None and earlier.shares:  # that of `ekf_tuned` has tried no layer
            self.lower = [name for name in self.lower if name in earlier.shares]
        self.admitted, self.gains = set[str](), dict[str, float]()
        self.noise: tuple[Tensor, Tensor] | None = None  # of `ekf_tuned`
        scans = trainer.scans(fitting := self._fitting(self.lower))
        data = data if scans.is_compiled else data.in_pieces(ROWS_IN_TORCH)
        count = method.folds if method.folds > 1 else folds.fold_count(data.judged, None)
        sweep = scans.sweep(residuals(fitting))
        self.objective = Objective(fitting, sweep, data.targets(method, count), loss)
        self.rungs = Rungs(self.objective, len(data.tracks.rows))

    def _fitting(self, layers: Collection[str]) -> RobustEKF:
        fitting = self.method.using(layers)
        fitting.is_fitting = True
        return fitting

    def _traced(self, method: RobustEKF) -> tuple[Scans, Objective]:
        """The objective of another step. A layer that is not in it costs no time."""
        scans = self.trainer.scans(method)
        return scans, self.objective.on(method, scans.sweep(residuals(method)))

    def climbed(self) -> Outcome:
        method, rival = self.method, None
        steps = None if isinstance(method, BKN) else self.trainer.steps
        try:
            if isinstance(method, BKN) and self.earlier is None:
                plain = Rungs(self._traced(self._fitting(()))[1], self.rungs.rows)
                rival = self.fitted("ekf_tuned", plain, (), None)
                self.noise = self.kept().plain_noise()
                method.mean.zero_()
            method.mean.add_(method.constants.of_layers(["steadiness"]) * FIRST_STEADINESS)
            name = "ekf_tuned" if isinstance(method, TunedEKF) else "ekf_robust"
            return self.outcome(self.fitted(name, self.rungs, self.lower, steps), rival)
        except KeyboardInterrupt:
            return Outcome(self.kept(), replace(self.run, interrupted=True))

    def fitted(self, name: str, rungs: Rungs, layers: Collection[str], steps: int | None) -> Rung:
        method, objective, run = self.method, rungs.objective, Run(losses=[])
        judged = ~objective.is_trained if self.has_validation else objective.is_trained
        stops_early = self.has_validation and not isinstance(method, BKN)

        def take(raw: Tensor, shares: Tensor) -> None:
            method.set_constants(raw, shares)
            self.run, self.admitted = run, {layer for layer in layers if method.share(layer)}

        with self.trainer.progress(name, MOST_STEPS if steps is None else steps) as show:

            def on_step(raw: Tensor, shares: Tensor, sums: Tensor) -> None:
                step, score = len(run.losses), objective.score(sums, judged)
                if not objective.has_estimates(sums):
                    raise never_finite(name)
                run.losses.append(objective.score(sums, objective.is_trained).loss)
                run.checks[step] = score
                if not stops_early or score.loss <= run.checks[run.best_step].loss:
                    run.best_step = step
                    take(raw, shares)
                show(run)

            if self.earlier is None:
                rung = rungs.fitted(method.mean[0].detach().clone(), layers, steps, on_step)
            else:
                rung = rungs.updated(self.earlier, layers, steps, on_step)
        run.has_converged, self.gains = rung.point.has_converged, rung.gains
        if steps is not None:  # once it has converged, further steps change nothing
            run.losses += run.losses[-1:] * (steps + 1 - len(run.losses))
        if stops_early:
            method.mean[:, rungs.far] = rung.point.raw[rungs.far]
            return rung._replace(score=run.checks[run.best_step])
        take(rung.point.raw, rung.shares)
        return rung

    def kept(self, *more: str) -> RobustEKF:
        return self.method.using({*self.admitted, *more})

    def outcome(self, rung: Rung, rival: Rung | None) -> Outcome:
        method, objective, targets = self.method, self.objective, self.objective.targets
        method.covariance.copy_(self.rungs.newton.covariance(rung.point))
        optimism = 1.0 if self.has_validation else objective.optimism(rung.sums, rung.point.sums)
        method.rows.fill_(self.rungs.rows)
        method.independent.fill_(independent := rung.point.independent)
        if (earlier := self.earlier) is not None:
            method.rows.add_(earlier.rows)
            share = independent / float(method.independent.add_(earlier.independent))
            optimism = share * optimism + (1 - share) * earlier.widening
        score, rival_score, count = rung.score, None, int(targets.fold.max()) + 1
        if isinstance(method, BKN):
            judge, has_converged = self._upper(method, rung), self.run.has_converged
            score, count = objective.score(judge.sums([{}])[0], judge.blocks), method.folds
            rival_score = rival and self._rival_score(rival, judge.blocks)
            self.run.has_converged = has_converged
        if not isinstance(method, TunedEKF):
            method.widening.fill_(optimism)
        rows = folds.left_out(targets, method.m, count)
        return Outcome(
            self.kept(), self.run, score, rival_score, rows, optimism, self.gains, self.noise
        )

    def _rival_score(self, rival: Rung, blocks: Tensor) -> Score:
        """As that of `bkn`, it allows for other starts than those of the training data."""
        objective = self._traced(self.method.using(()))[1]
        (sums,) = left_out_sums(objective, [{"raw": rival.left_out}])
        return objective.score(sums, blocks)

    def _upper(self, method: BKN, rung: Rung) -> Judge:
        """Each layer is traced into the step only while it is trained, or once it is admitted."""
        trainer, judge = self.trainer, Judge(self.objective, rung.left_out, self.trainer.seed)
        method.shares[len(RobustEKF.optional) :] = 0.0
        if "posterior" in method.used:
            self.admitted.add("posterior")
            method.shares[method.optional.index("posterior")] = self._set_spread(method, rung)

        def trying(*layers: str) -> tuple[Scans, Judge]:
            method.shares[[method.optional.index(name) for name in layers]] = 1.0
            scans, objective = self._traced(self.kept(*layers))
            return scans, Judge(objective, rung.left_out, trainer.seed)

        wanted, earlier = set(method.used), self.earlier
        if earlier is None and self.rungs.rows < FEWEST_TO_CORRECT:
            wanted.discard("correction")
        if earlier is not None and earlier.load_networks(method):
            self.admitted |= (kept := wanted & {*earlier.shares} & {*UPPER})
            for name in kept:
                method.shares[method.optional.index(name)] = earlier.shares[name]
            # A short log could only teach the networks its own accidents.
            wanted = kept & {*TRAINED} if self.rungs.rows > WORTH_TRAINING * earlier.rows else set()
            trainer = replace(
                trainer, steps=FURTHER_STEPS if trainer.steps is None else trainer.steps
            )
            judge = trying()[1]
        layers = [name for name in TRAINED if name in wanted and (self.objective.fold != 0).any()]
        untrained = copy.deepcopy(method.network.state_dict())
        while layers:
            scans, judge = trying(*layers)
            self.run, gains = fit_network(trainer, scans, judge, self.loss)
            if self.run.interrupted:
                raise KeyboardInterrupt
            self.gains |= gains
            if len(layers) == 1 or method.share("correction"):
                self.admitted = {name for name in (*self.admitted, *layers) if method.share(name)}
                break
            # The network has come to rely on the correction, so it is trained again without it.
            self.admitted.discard(layers.pop())
            method.network.load_state_dict(untrained)
        with isolated(trainer.seed), torch.no_grad():
            if "readout" in wanted and trainer.steps != 0:
                scans, judge = trying("readout")
                self.gains["readout"] = fit_readout(scans, judge, trainer.steps)
                self.admitted |= {"readout"} if method.readout.unit.any() else set()
            if "monitor" in wanted and trainer.has_faults and trainer.steps != 0:
                scans, judge = trying("monitor")
                with trainer.progress("monitor", 0):
                    self.gains["monitor"] = fit_monitor(scans, judge, trainer.steps, trainer.seed)
                self.admitted |= {"monitor"} if method.share("monitor") else set()
        return judge

    def _set_spread(self, method: BKN, rung: Rung) -> float:
        """It gives the largest share of their draws that leaves the members about as good."""
        objective, covariance, point = self.objective, method.covariance, rung.point
        narrowing = (WIDEST_DRAW / covariance.diagonal().sqrt()).clamp(max=1)
        narrowing = torch.where(method.constants.of_layers([PARAMETERS]), 1.0, narrowing)
        own = covariance * narrowing.outer(narrowing) + 1e-12 * torch.eye(len(covariance))
        method.root.copy_(torch.linalg.cholesky_ex(own).L)
        with isolated(0):
            steps = torch.randn(LANES, len(covariance), dtype=torch.float64) @ method.root.T
        best = objective.loss(point.sums, objective.is_trained)
        for share in (1.0, 0.5, 0.25):
            raw = point.raw + share * steps * method.is_tempered
            sums = objective.sums({"raw": raw, "shares": rung.shares})
            if objective.loss(sums, objective.is_trained).mean() < best + MOST_RISE:
                return share
        return 0.0
