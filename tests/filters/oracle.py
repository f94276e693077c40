"""One member of `bkn` in plain NumPy, for one model. It imports only named constants.

The member's constants, the training data's scales and the network's verdicts are given.
"""

from types import SimpleNamespace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit

from pbkn.filters.bkn import correction, cues, hidden, level, memory, report, step, trust

# The states are x, vx and y; then a push on each of the last two, and a drift in each channel.
CHANNELS = [[0, 1], [2], [], []]  # of the sensors: gps, radar, and the two inputs
SENSOR = np.array([0, 0, 1])  # of each channel
SHOWS = np.array([[1, 0, 0], [0, 0, 1], [1, 1, 0]])  # (channel, state)
PUSHED = np.eye(3)[:, 1:]


def f(x, u, dt):
    return x + dt * np.array([x[1], u[0] - 0.3 * np.sin(x[1]), np.sin(u[1])])


def h(x, u):
    return np.array([x[0], x[2], x[0] + 0.5 * np.tanh(x[1]) + 0.2 * u[0]])


def jacobian(function, at):
    return np.array([function(at + 1e-30j * way).imag for way in np.eye(len(at))]).T * 1e30


def squash(x, bound=1.0):
    return x / np.sqrt(1 + (x / bound) ** 2)


def factor(logarithm):
    return np.exp(squash(logarithm, 6.0))


def probability(log_odds):
    return np.clip((expit(log_odds) - trust.CERTAIN) / (1 - 2 * trust.CERTAIN), 0, 1)


def by_sensor(values, weights):
    """The weighted mean of each sensor's channels."""
    return np.array([values[own] @ weights[own] / max(weights[own].sum(), 1) for own in CHANNELS])


def covariance(deviations, correlations):
    upper = np.zeros((3, 3))
    upper[np.triu_indices(3, 1)] = np.pad(correlations, (0, 3 - len(correlations)))
    return np.outer(deviations, deviations) * (np.eye(3) + upper + upper.T)


class Oracle:
    def __init__(self, constants, scales, x, is_given):
        self.c, self.s = c, s = constants, scales
        self.spacing = np.r_[s.spacing[[0, 2]], 1, 1]
        self.z, self.anchor, self.context = np.r_[x, np.zeros(5)], x, s.side_centre[2:]
        self.P = np.diag(np.r_[c.given_variance if is_given else c.unseen_variance, np.ones(5)])
        self.anchor_variances = np.full(3, np.inf)
        self.is_first, self.unseen = not is_given, np.full(3, not is_given)
        self.level, self.evidence, self.trend, self.own = 1.0, c.first_evidence[0], 0.0, np.ones(4)
        self.gap, self.credit, self.log_report = np.zeros((3, 4))
        self.credit += memory.GIVEN_CREDIT * is_given
        self.fault, self.disputed = np.full(4, memory.SOUND), np.zeros((4, 3))
        self.last_y, self.residual = np.full(3, np.nan), np.zeros(3)

    def delta(self, name, x, u):
        """The correction to f or h. It may not read a position."""
        c, s = vars(self.c), self.s
        centre, spread = np.r_[s.centre[1], s.side_centre], np.r_[s.spread[1], s.side_spread]
        inputs = np.r_[
            squash((np.r_[x[1], u, self.context] - centre) / spread, correction.FARTHEST), 1
        ]
        unit = correction.OF_PROCESS_NOISE * s.disturbance if name == "f" else s.noise
        middle = np.tanh(c[f"delta_{name}_first"] @ inputs)
        return unit * (c[f"delta_{name}_last"] @ np.r_[inputs, middle])

    def predict(self, u, dt, steps):
        """The state, F, ∂f/∂u and the hidden states' decay."""
        c, x = self.c, self.z[:3]
        reach_squared = c.reach_squared + (f(x, u, dt) - self.anchor) ** 2
        grown = (np.diag(self.P)[:3] - self.anchor_variances).clip(0)
        D = (1 + c.reversion * steps * (grown / reach_squared) ** 2) ** -0.25
        decay = np.exp(-steps * np.r_[c.push_rate, c.drift_rate])

        def move(z):
            forces = self.delta("f", z[:3], u) + PUSHED @ (c.push * z[3:5])
            moved = self.anchor + D * (f(z[:3], u, dt) - self.anchor) + steps * forces
            return np.r_[moved, decay * z[3:]]

        return move(self.z), jacobian(move, self.z), jacobian(lambda u: f(x, u, dt), u), decay

    def expect(self, z, F, u, steps, loudness):
        """The observation, and H. A sensor looks back along this step's path."""
        c, x = self.c, z[:3]
        slope = jacobian(lambda x: h(x, u) + self.delta("h", x, u), x)
        back, B = (
            (c.delay / steps if steps else np.zeros(3)),
            c.drift * np.minimum(loudness, 1) ** 0.5,
        )
        y = h(x, u) + self.delta("h", x, u) - back * (slope @ (x - self.z[:3])) + B * z[5:]
        H = np.c_[slope, np.zeros((3, 2)), np.diag(B)]
        return y, H - back[:, None] * (slope @ (F - np.eye(8))[:3])

    def step(self, y, dt, u, context, variance, verdict):
        c, s, v, is_read = self.c, self.s, verdict, np.isfinite(y)
        dt, read = dt * (not self.is_first), is_read.astype(float)
        steps, is_seen = dt / s.dt[0], np.array([is_read[own].any() for own in CHANNELS])
        is_judged, gap = is_seen | [False, False, True, True], self.gap + steps / self.spacing
        if is_read.any():
            self.context = np.where(np.isnan(context), self.context, context)
        loudness = 1 + c.belief * (np.where(variance > 0, variance / s.variance, 1) - 1)

        z, F, f_by_u, decay = self.predict(u, dt, steps)
        expected, H = self.expect(z, F, u, steps, loudness)
        h_by_u, carried = jacobian(lambda u: h(z[:3], u), u), F @ self.P @ F.T
        standard = np.arcsinh((self.context - s.side_centre[2:]) / s.side_spread[2:])
        known = np.split(factor(c.by_context @ standard), [3, 6, 7])

        def noise(q=1.0, r=1.0, inputs=1.0, push=1.0, drift=1.0):
            q, r, push, drift = (a * b for a, b in zip(known, (q, r, push, drift), strict=True))
            of_inputs = np.diag((c.u * inputs) ** 2)
            Q = steps * covariance(c.q * q, c.q_correlations) + f_by_u @ of_inputs @ f_by_u.T
            renewed = (1 - decay**2) * np.r_[push * np.ones(2), drift * np.ones(3)] ** 2
            R = covariance(c.r * r * np.sqrt(loudness * self.own[SENSOR]), c.r_correlations)
            R += np.diag(np.diag(h_by_u @ of_inputs @ h_by_u.T))
            return block_diag(Q, np.diag(renewed)), R + np.diag(c.drift**2 * (loudness - 1).clip(0))

        # Judge.
        Q, R = noise()
        e, S = np.nan_to_num(y - expected), self.level * (H @ (carried + Q) @ H.T + R)
        nis = e[is_read] @ np.linalg.solve(S[np.ix_(is_read, is_read)], e[is_read])
        judged = e * (SHOWS @ self.unseen == 0)
        doubt = 1 + trust.DOUBTFUL_EVIDENCE / self.evidence
        surprise = by_sensor(judged**2 / np.diag(S), read) / doubt
        excess = np.log(trust.USUAL_NIS + surprise) - c.log_threshold
        fault = v.fault + trust.STEEPNESS * np.minimum(excess, excess / 2)
        suspect = probability(np.r_[2 * fault[:2], fault[2:] + 2] + v.suspicion)
        overdue = np.log((np.maximum(gap, 1) - 0.5) / (self.credit + 0.01))
        blame = probability(trust.LOST_STEEPNESS * overdue + v.blame) * [1, 1, 0, 0]
        faulty, lost = suspect * [1 - blame, blame]
        believed = (1 - faulty * is_judged) * [1, 1, 0, 0]
        Q, R = noise(
            q=factor(c.q_shares @ (believed * v.log_q)),
            r=np.exp(v.log_noise[SENSOR]),
            inputs=np.exp(v.log_noise[2:]) * np.hypot(1, faulty[2:] * c.fault_size / c.u),
            push=factor(believed @ v.log_push),
            drift=factor(v.log_drift[SENSOR]),
        )

        # Open. Each channel asks for the least move, in units of the states' spread.
        slopes = jacobian(lambda x: h(x, u), z[:3]) * s.spread
        asked = s.spread * slopes * (e / (slopes**2).sum(1))[:, None]
        moves, unit = np.array([asked[own].sum(0) for own in CHANNELS]), self.unit(self.level)
        opened = (np.maximum((lost * is_seen)[:, None], self.unseen) * moves**2).sum(0) / unit
        P, change = carried + Q + np.diag(np.pad(opened, (0, 5))), np.zeros(8)

        # Update, to the mean and the covariance of the mixture of two Gaussians.
        for sensor in is_seen.nonzero()[0]:
            own, p = (is_read & (sensor == SENSOR)).nonzero()[0], 1 - faulty[sensor]
            K = P @ H[own].T @ np.linalg.inv(H[own] @ P @ H[own].T + R[np.ix_(own, own)])
            taken = K @ (e - H @ change)[own]
            P = P - p * K @ H[own] @ P + p * (1 - p) * np.outer(taken, taken) / unit
            change = change + p * taken

        # Hold each drift within its reach, by the regression of all states on it.
        reach = hidden.FARTHEST_DRIFT * np.maximum(known[3] * factor(v.log_drift[SENSOR]), 1)
        drifts = (z + change)[5:]
        change = change - P[:, 5:] @ ((drifts - drifts.clip(-reach, reach)) / np.diag(P)[5:])

        # Remember.
        self.z, self.P, heard = z + change, P, read * np.minimum(cues.LOUD / loudness, 1)
        self.unseen &= read @ SHOWS == 0
        sure = np.minimum((heard * (1 - faulty[SENSOR])) @ SHOWS, 1)
        self.anchor = self.anchor + sure * (self.z[:3] - self.anchor)
        least = np.minimum(self.anchor_variances, np.diag(P)[:3])
        self.anchor_variances = least + sure * (np.diag(P)[:3] - least)
        self.follow_level(
            y, judged, np.diag(S), heard * (not self.is_first), (faulty + lost)[SENSOR]
        )
        self.last_y = np.where(heard > 0.5, y, self.last_y)
        self.residual = np.where(heard > 0.5, e - H @ change, self.residual)
        heard = by_sensor(heard, read)
        patience = np.maximum(trust.CHECKED_SECONDS / (self.spacing * s.dt), trust.CHECKED_PATIENCE)
        earned = heard * (1 - faulty) * (1 + trust.INTEREST * self.credit)
        self.credit = np.minimum(self.credit * (1 - heard * lost) + earned, patience)
        self.gap, self.is_first = gap * (1 - heard * (1 - faulty)), False
        fading = steps / (steps + memory.FADING_READINGS * self.spacing)
        held = np.minimum(self.fault, memory.SURE)
        self.fault = np.where(is_judged, fault, held + fading * (memory.SOUND - held))
        faded = (1 - fading) * self.log_report
        self.log_report = np.where(is_judged, v.log_report, faded)
        self.disputed *= (1 - fading)[:, None]
        self.disputed[is_seen] = ((faulty * expit(v.dispute))[:, None] * moves)[is_seen]

        scale = self.reported_scale()
        unknown = self.unseen * [1, 0, 1] * step.UNKNOWN * s.resolution
        reported = P[:3, :3] * np.outer(scale, scale) + self.disputed.T @ self.disputed
        found = {"x": self.z[:3], "covariance": reported + np.diag(unknown**2), "nis": nis}
        linear = {
            "F": F,
            "Q": Q,
            "H": H[is_read],
            "R": R[np.ix_(is_read, is_read)],
            "e": e[is_read],
        }
        return SimpleNamespace(
            **found, **linear, fault=expit(self.fault), faulty=faulty, lost=lost * is_seen,
            predicted=z, change=change, scale=scale,
        )  # fmt: skip

    def follow_level(self, y, e, variances, heard, suspect):
        """A suspect reading counts by its scatter, and a repeated one not at all."""
        squares, scatter = e**2 / variances, (e - self.residual) ** 2 / (2 * variances)
        squares = squares + suspect * np.minimum(scatter - squares, 0)
        counts = heard * (y != self.last_y) * (1 - suspect * (scatter < 1))
        if not (count := counts.sum()):
            return
        side = counts @ ((squares - level.MEDIAN_SQUARE) / (squares + level.MEDIAN_SQUARE))
        self.trend += level.TREND_RATE * (side / max(count, 1) ** 0.5 - min(count, 1) * self.trend)
        squares = squares.clip(
            max=level.LARGEST_SQUARE + level.LARGEST_SQUARE_AT_FIRST / self.evidence
        )
        self.level *= (self.evidence + counts @ squares) / (self.evidence + count)
        kept = (1 - self.c.forgetting[0] * min(count, 1)) / (1 + (self.trend / level.ALARM) ** 12)
        self.evidence = level.LEAST_EVIDENCE + kept * (self.evidence + count - level.LEAST_EVIDENCE)
        self.own = (self.own * (1 + level.OWN_RATE * by_sensor(squares - 1, counts))).clip(
            *level.OWN_RANGE
        )

    def unit(self, loudness):
        """The factor from P to the true covariance. The drift's share does not follow the level."""
        odds = self.c.steady_odds * np.mean((self.c.drift / self.c.r) ** 2)
        return (odds + loudness) / (odds + 1)

    def reported_scale(self):
        learned = squash(self.c.log_scale + self.log_report.sum(), report.LARGEST_LOG_FACTOR)
        return np.sqrt(self.unit(self.level * (1 + 1 / self.evidence))) * np.exp(learned)
