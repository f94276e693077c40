"""`rkn` and `recursive_kalmannet` against their equations, in NumPy with dense matrices.

The oracles take the weights and the scales from the filter, and share no code with it.
"""

import numpy as np
import pytest
from scipy.special import expit

from tests.systems import ROBOT, rows_of

STATE_ANGLES, CHANNEL_ANGLES = np.array([0, 0, 1], bool), np.array([0, 1, 1], bool)


def wrap(values, angles):
    return np.where(angles, (values + np.pi) % (2 * np.pi) - np.pi, values)


def soft_exp(x, bound=6):
    return np.exp(x / np.hypot(1, x / bound))


def move(x, u, dt):
    """The robot's f and F."""
    east, north = dt * u[0] * np.cos(x[2]), dt * u[0] * np.sin(x[2])
    F = np.array([[1, 0, -north], [0, 1, east], [0, 0, 1]])
    return x + np.array([east, north, dt * u[1]]), F


def sense(x):
    """The robot's h and H."""
    east, north = x[0] + 30, x[1] + 20
    r = np.hypot(east, north)
    H = np.array([[east / r, north / r, 0], [-north / r**2, east / r**2, 0], [0, 0, 1]])
    return np.array([r, np.arctan2(north, east), x[2]]), H


class Stored:
    """A filter's numbers, and the layers that both methods build from them."""

    def __init__(self, filt):
        method = filt._fitted.method
        self.weights = {name: value.numpy() for name, value in method.state_dict().items()}
        self.scales = method.scales._make([*(value.numpy() for value in method.scales[:-1]), None])

    def dense(self, name, x):
        return self.weights[f"{name}.weight"] @ np.append(x, 1)

    def coder(self, name, x):
        hidden = self.dense(f"{name}.hidden", x).clip(0)
        return self.dense(f"{name}.linear", x) + self.dense(f"{name}.last", hidden)

    def recurrent(self, name, x, memory):
        x = self.dense(f"{name}.first", x).clip(0)
        reset, keep = np.split(expit(self.dense(f"{name}.gru.gates", np.append(x, memory))), 2)
        old = reset * self.dense(f"{name}.gru.from_state", memory)
        memory = keep * memory + (1 - keep) * np.tanh(self.dense(f"{name}.gru.from_input", x) + old)
        return self.dense(f"{name}.last", self.dense(f"{name}.hidden", memory).clip(0)), memory

    def rows(self, rows):
        """y, u, dt and the row's circumstances."""
        scales, gap = self.scales, 0.0
        for row in rows:
            y, dt, context = row["y"], row["dt"] or ROBOT.dt, row["context"]
            steps = dt / scales.dt[0]
            unusual = 2 * (steps - 1) / (steps + 1) * (abs(steps - 1) >= 0.01)
            standard = np.nan_to_num((context - scales.side_centre[2:]) / scales.side_spread[2:])
            timing = [np.log1p(gap) / 2, unusual, 0]
            setting = np.hstack([np.isnan(y), timing, np.isnan(context), np.arcsinh(standard)])
            yield y, row["controls"], dt, setting
            gap = gap + steps if np.isnan(y).all() else 0.0


def standardised(values, centre, spread, angles):
    offset = values - centre
    own = np.where(angles, np.sin(offset), offset / spread)
    return np.nan_to_num(np.append(own, np.cos(offset[angles])))


def banded(entries):
    """A matrix from its five diagonals, each listed by row."""
    size = len(entries)
    return sum(entries[:, k + 2, None] * np.eye(size, k=k) for k in range(-2, 3))


def rkn(net, x, rows):
    """Becker et al. (2019): a Kalman filter in a latent space, of whose covariance only the
    diagonals of the four blocks are kept. H = [I 0], and the update is the textbook's."""
    scales, d = net.scales, 12
    z = net.dense("from_start", standardised(x, scales.centre, scales.spread, STATE_ANGLES))
    P = np.diag(soft_exp(net.dense("start_variance", [0])))
    H, kept = np.eye(d, 2 * d), np.tile(np.eye(d), (2, 2))
    for y, u, _, setting in net.rows(rows):
        u = (u - scales.side_centre[:2]) / scales.side_spread[:2]
        mixture = soft_exp(net.dense("mixer", np.hstack([z, setting, u])))
        blocks = net.dense("bases", mixture / mixture.sum()).reshape(2, 2, d, 5)
        A = np.block([[banded(block) for block in pair] for pair in blocks])
        z = A @ z + net.coder("control", u)
        P = A @ P @ A.T * kept + np.diag(soft_exp(net.dense("process_noise", setting) - 1))
        if not np.isnan(y).all():
            seen = standardised(y, scales.channel_centre, scales.channel_spread, CHANNEL_ANGLES)
            seen = np.hstack([seen, setting, u])
            R = np.diag(soft_exp(net.coder("encoder_variance", seen)))
            K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
            z, P = z + K @ (net.coder("encoder", seen) - H @ z), P - K @ H @ P
        east, north, sine, cosine = net.coder("decoder", z)
        offset = [east * scales.spread[0], north * scales.spread[1], np.arctan2(sine, 1 + cosine)]
        diagonals = np.arcsinh(np.append(np.diag(P), np.diag(P, d)))
        deviation = 0.3 * scales.spread * soft_exp(net.coder("decoder_variance", diagonals), 9)
        yield wrap(scales.centre + offset, STATE_ANGLES), np.diag(deviation**2)


def recursive_kalmannet(net, x, rows):
    """Mortada et al. (2025): P = (I − K H) F P Fᵀ (I − K H)ᵀ + C Cᵀ, with K and C from networks."""
    scales, w, eye = net.scales, net.weights, np.eye(3)
    x_unit, y_unit = w["state_unit"], w["channel_unit"]
    P = np.diag((scales.resolution * np.exp(w["given.log_deviation"])) ** 2)
    last_y, update, for_gain, for_noise = np.full(3, np.nan), np.zeros(3), *np.zeros((2, 24))
    for y, u, dt, setting in net.rows(rows):
        prior, F = move(x, u, dt)
        expected, H = sense(prior)
        seen = ~np.isnan(y)
        H, innovation = H * seen[:, None], np.nan_to_num(wrap(y - expected, CHANNEL_ANGLES))
        difference = np.nan_to_num(wrap(y - last_y, CHANNEL_ANGLES))
        sizes = np.hstack([innovation / y_unit, update / x_unit, difference / y_unit])
        slopes = H * np.outer(1 / y_unit, x_unit), (F - eye) * np.outer(1 / x_unit, x_unit)
        features = np.append(np.log1p(sizes**2), np.arcsinh(np.append(setting, slopes)))

        # The network corrects the gain of the tuned filter, for the channels that are present.
        usual, K = F @ w["usual_posterior"] @ F.T + w["usual_Q"], np.zeros((3, 3))
        S = (H @ usual @ H.T + w["usual_R"])[np.ix_(seen, seen)]
        K[:, seen] = usual @ H[seen].T @ np.linalg.inv(S)
        outputs, for_gain = net.recurrent("for_gain", features, for_gain)
        K = (K + outputs.reshape(3, 3) * np.outer(x_unit, 1 / y_unit)) * seen

        outputs, for_noise = net.recurrent("for_noise", features, for_noise)
        mixing = np.array([[1, 0, 0], [outputs[3], 1, 0], [outputs[4], outputs[5], 1]])
        C = np.diag(soft_exp(outputs[:3], 9)) @ w["first_noise"] @ mixing
        P = (eye - K @ H) @ F @ P @ F.T @ (eye - K @ H).T + C @ C.T
        x = wrap(prior + K @ innovation, STATE_ANGLES)
        update, last_y = wrap(x - prior, STATE_ANGLES), np.where(seen, y, last_y)
        yield x, P


@pytest.mark.parametrize("backend", ["torch", "compiled"])
@pytest.mark.parametrize("oracle", [rkn, recursive_kalmannet])
def test_steps_follow_their_equations(robot_filter, robot_data, oracle, backend):
    """With angles, inputs, context, uneven steps, missing channels and empty rows."""
    filt = robot_filter(oracle.__name__)
    found = filt.predict(robot_data, backend=backend)
    for index in (0, 2, 4, 6):  # those with a known start
        rows, start = rows_of(robot_data, index)
        x, P = zip(*oracle(Stored(filt), start["initial_state"], rows), strict=True)
        np.testing.assert_allclose(found.estimate[index, : len(rows)], x, 1e-9, 1e-11)
        np.testing.assert_allclose(found.covariance[index, : len(rows)], P, 1e-9, 1e-13)
