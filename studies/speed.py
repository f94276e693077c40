"""Time and memory, in steps of filterpy's EKF: docs/reports/speed.md. Run it on an idle machine."""

import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
import torch_kf
import tracking
import xarray as xr
from support import pages, runner, tasks
from support.measures import VARIANTS, filterpy_seconds
from support.runner import Result, Settings
from support.scenarios import SCENARIOS
from torch import Tensor

import pbkn

F, H = np.eye(4) + np.eye(4, k=2), np.eye(2, 4)
REAL = ("nclt_gps", "rtk", "rtk_rig")
COLUMNS = {
    "stream": "`stream`, a row with readings",
    "blind": "without",
    "distances": "`distances`",
    "predict": "`predict`, a row",
    "smooth": "`smooth`, a row",
}
FIRST_ESTIMATE = "import sys, pbkn; pbkn.load(sys.argv[1]).stream().step([0.0, 0.0])"


def own_pendulum() -> pbkn.StateSpace:
    return pbkn.StateSpace(
        lambda x, dt: x + dt * torch.stack([x[..., 1], -9.81 * torch.sin(x[..., 0])], dim=-1),
        lambda x: torch.stack([torch.cos(x[..., 0]), torch.sin(x[..., 0])], dim=-1),
        states=["theta", "omega"],
        observations=["x", "y"],
        angles=["theta"],
        dt=0.01,
    )


def with_all_layers(
    ss: pbkn.StateSpace, data: xr.Dataset, guide: str = "mc_dropout"
) -> pbkn.Filter:
    """The costliest `bkn` for a model. A short fit on white noise would keep hardly any layer."""
    filt = pbkn.fit(ss, data, guide=guide, steps=0, progress=False)
    method = filt._fitted.method
    return pbkn.Filter(replace(filt._fitted, method=method.using(method.suitable())))


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The median, in processor time, as other processes interrupt a long call."""
    return float(np.median(each_time(lambda _: work(), range(repeats), time.process_time)))


def each_time(
    step: Callable[..., object], rows: object, clock: Callable[[], float] = time.perf_counter
) -> np.ndarray:
    times = []
    for row in rows:
        began = clock()
        step(row)
        times.append(clock() - began)
    return np.array(times)


def stream_times(filt: pbkn.Filter, data: xr.Dataset) -> np.ndarray:
    tracker = filt.stream(initial_state=data.initial_state.values[0])
    return each_time(tracker.step, data.observed.values[0])[1:]


def simulated(name: str, how: Settings) -> Result:
    scenario = SCENARIOS[name]
    ss = own_pendulum() if name == "pendulum" else scenario.model()
    sample = partial(scenario.simulate, seed=0)
    train = sample(scenario.levels, how.size(300, 9), 50)
    fleet, long = sample([10], how.size(500, 2), 200), sample([10], 1, how.size(5000, 20))
    began = time.process_time()
    filt = how.fit(ss, train, "bkn", 0)
    fit = time.process_time() - began

    def one_round() -> list[float]:
        steps, predict = stream_times(filt, long), seconds(lambda: filt.predict(fleet))
        slow, unit = np.quantile(steps, 0.99), filterpy_seconds(len(steps))
        return [np.median(steps), slow, predict / fleet.time.size, unit]

    # In turns, and the best of each, because a shared machine's speed drifts.
    best = np.min([one_round() for _ in range(how.size(6, 1))], axis=0)
    return dict(zip(("stream", "slow", "predict", "filterpy"), best, strict=True)) | {"fit": fit}


def recorded(name: str, how: Settings) -> Result:
    """In steps of filterpy. Training does not change a step's cost, so a rig's is cut short."""
    if name == "rtk_rig":
        ss, train, test = tasks.load(name, how)
        filt = pbkn.fit(ss, train.isel(step=slice(2500)), steps=0, progress=False)
    else:
        filt, (_, train, test) = tasks.fitted(name, "bkn", 0, how)
    test = test.isel(trajectory=slice(max(1, 10_000 // test.sizes["step"]) * 2))
    track = test.isel(trajectory=int(test.time.count("step").values.argmax())).dropna(
        "step", subset=["time"]
    )
    given = {key: track[key].values for key in ("observed", "controls", "context") if key in track}
    given["dt"] = np.diff(track.time.values, prepend=track.time.values[0]).tolist()
    rows = [dict(zip(given, row, strict=True)) for row in zip(*given.values(), strict=True)][:2000]
    candidates = np.resize(track.observed.dropna("step").values, (100, len(filt.ss.observations)))
    start = track.initial_state.values if "initial_state" in track else None

    def one_round() -> list[float]:
        tracker, copies = filt.stream(initial_state=start), [dict(row) for row in rows]
        readings = [(row.pop("observed"), row) for row in copies]
        step = each_time(lambda pair: tracker.step(pair[0], **pair[1]), readings)
        gating = each_time(lambda row: tracker.distances(candidates, **row), copies[:200])
        blind = each_time(lambda row: tracker.step(None, **row), copies[:50])
        whole = [
            seconds(partial(run, test)) / int(test.time.count())
            for run in (filt.predict, filt.smooth)
        ]
        is_read = np.isfinite([y for y, _ in readings]).any(axis=1)
        return [
            *map(np.median, (step[is_read], blind, gating)),
            *whole,
            filterpy_seconds(len(step)),
        ]

    *best, unit = np.min([one_round() for _ in range(how.size(4, 1))], axis=0)
    found = dict(zip(COLUMNS, np.array(best) / unit, strict=True))
    if name != "rtk_rig":
        fit = tasks.fit_seconds(name, how)
        found |= {"fit": fit / unit, "fit_seconds": fit}
    return found


def bank(tracks: int, members: int, how: Settings) -> Result:
    """In steps of filterpy, for one box. Each track sways about a box of the recording."""
    filt, test = tracking.fitted(0, False, 0, how), tasks.load("mot17", how).test
    rng, seen = np.random.default_rng(0), test.observed.notnull().all("observation").values
    which = rng.choice(seen.sum(), tracks)
    boxes, context = test.observed.values[seen][which], test.context.values[seen][which]
    frames = boxes + rng.normal(size=(10, *boxes.shape))
    filt.tracks(members).add(boxes[:1], context[:1])
    tracemalloc.start()
    own = filt.tracks(members)
    own.add(boxes, context)
    own.step(boxes, 1 / 30, context)
    memory = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()

    def one_round() -> list[float]:
        frame = each_time(
            lambda y: (own.forecast(1 / 30), own.step(y, 1 / 30, context)),
            frames,
            time.process_time,
        )
        gating = seconds(lambda: own.distances(boxes[:100], 1 / 30, context[:100]))
        new = seconds(lambda: own.remove(own.add(boxes[:1], context[:1])), 20)
        return [np.median(frame) / tracks, gating / tracks, new, filterpy_seconds(500)]

    *best, unit = np.min([one_round() for _ in range(how.size(5, 1))], axis=0)
    found = dict(zip(("frame", "distances", "add"), np.array(best) / unit, strict=True))
    return found | {"memory": memory}


def sensors(count: int, how: Settings) -> Result:
    """So many sensors of one position. In steps of filterpy, with all of them and with one."""
    names, plain = [f"y{i}" for i in range(count)], pbkn.models.constant_velocity(["x"])
    given = {"states": plain.states, "observations": names, "sensors": {n: [n] for n in names}}
    ss = pbkn.StateSpace(plain.f, lambda x: x[..., [0] * count], **given, Q=0.01, R=1.0)
    tracker = with_all_layers(ss, pbkn.simulate(ss, trajectories=9, steps=9)).stream()
    every = np.random.default_rng(0).normal(size=(200, count))
    work = every, np.where(np.arange(count) == 0, every, np.nan)
    rounds = [
        [*(np.median(each_time(tracker.step, rows)) for rows in work), filterpy_seconds(200)]
        for _ in range(how.size(5, 1))
    ]
    *best, unit = np.min(rounds, axis=0)
    return dict(zip(("all", "one"), np.array(best) / unit, strict=True))


def landmarks(how: Settings) -> Result:
    """A robot sees one of 15 landmarks in each row. Each has two channels, and two inputs."""
    count, tracks, steps = 15, how.size(20, 2), how.size(300, 20)

    def f(x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        speed, heading = u[..., :1], x[..., 2:]
        return x + dt * torch.cat([speed * heading.cos(), speed * heading.sin(), u[..., 1:2]], -1)

    def h(x: Tensor, u: Tensor) -> Tensor:
        east, north = u[..., 2::2] - x[..., :1], u[..., 3::2] - x[..., 1:2]
        return torch.stack([east.hypot(north), north.atan2(east) - x[..., 2:]], -1).flatten(-2)

    seen, places = ([f"{k}{i}" for i in range(count) for k in own] for own in ("rb", "xy"))
    names = {"observations": seen, "inputs": ["speed", "turn", *places]}
    ss = pbkn.StateSpace(
        f, h, states=["x", "y", "heading"], **names, angles=["heading", *seen[1::2]], dt=0.2
    )
    rng = np.random.default_rng(0)
    motion = rng.normal([1, 0], [0.3, 0.3], (tracks, steps // 10, 2)).repeat(10, axis=1)
    controls = np.dstack([motion, np.tile(rng.uniform(-30, 30, 2 * count), (tracks, steps, 1))])
    noise = {"Q": [1e-3, 1e-3, 1e-4], "R": [0.1, 1e-3] * count}
    data = pbkn.simulate(ss, trajectories=tracks, steps=steps, controls=controls, **noise)
    shown = rng.integers(count, size=(tracks, steps, 1)) == np.arange(2 * count) // 2
    data["observed"] = data.observed.where(shown)
    return {"seconds": seconds(lambda: how.fit(ss, data, "bkn", 0)), "unit": filterpy_seconds()}


def _fit_cost(tracks: int, steps: int, folds: int, how: Settings) -> Result:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", pbkn.PbknWarning)
    scenario = SCENARIOS["navigation"]
    data, began = scenario.simulate(scenario.levels, tracks, steps, 0), time.process_time()
    pbkn.fit(scenario.model(), data, folds=folds, steps=how.size(50, 2), progress=False)
    # getrusage would give the parent's peak, which a new process inherits.
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return {"seconds": time.process_time() - began, "peak": peak}


def fit_growth(tracks: int, steps: int, folds: int, how: Settings) -> Result:
    """In a new process, whose peak memory is then this fit's."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_fit_cost, (tracks, steps, folds, how))


def first_estimate(how: Settings) -> Result:
    """In a new process: with an empty cache of compiled code, then with a full one."""
    scenario, result = SCENARIOS["navigation"], {}
    filt = with_all_layers(scenario.model(), scenario.simulate([0], 9, 9, 0))
    with tempfile.TemporaryDirectory() as folder:
        filt.save(path := Path(folder) / "filter")
        cache = {} if how.quick else {"NUMBA_CACHE_DIR": folder}
        for state in ("cold", "warm"):
            command = [sys.executable, "-c", FIRST_ESTIMATE, path]
            began = resource.getrusage(resource.RUSAGE_CHILDREN)
            subprocess.run(command, env=os.environ | cache, check=True)
            result[state] = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(began[:2])
    return result


def method_step(variant: str, how: Settings) -> Result:
    """Training does not change a step's cost, so it is cut short."""
    result, (method, _, guide) = {}, variant.partition("+")
    for name in ("canonical", "pendulum"):
        scenario = SCENARIOS[name]
        ss, data = scenario.model(**scenario.noise(10)), scenario.simulate([10], 9, 20, 0)
        guide = guide or "mc_dropout"
        if method == "bkn":
            filt = with_all_layers(ss, data, guide)
        else:
            filt = pbkn.fit(ss, data, method=method, guide=guide, steps=0, progress=False)
        result[name] = np.median(
            stream_times(filt, scenario.simulate([10], 1, how.size(2000, 5), 1))
        )
    return result


def growth(rows: int, members: int, axes: int, how: Settings) -> Result:
    ss = pbkn.models.constant_velocity([f"a{i}" for i in range(axes)], Q=0.01, R=1.0)
    filt = with_all_layers(ss, pbkn.simulate(ss, trajectories=9, steps=9))
    data = pbkn.simulate(ss, trajectories=how.size(rows // 200, 2), steps=200)
    filt.predict(data.isel(trajectory=[0], step=[0]))
    took = seconds(lambda: filt.predict(data, members=members))
    tracemalloc.start()
    result = filt.predict(data, members=members)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"seconds": took, "peak": peak / 2**20, "result": result.nbytes / 2**20}


def batched(how: Settings) -> Result:
    """Plain Kalman filters, in seconds a row."""
    scenario, count = SCENARIOS["navigation"], how.size(500, 2)
    noise, data = scenario.noise(0), scenario.simulate([0], count, 200, 0)
    theirs = torch_kf.KalmanFilter(*map(torch.tensor, (F, H, noise["Q"], noise["R"])))
    x, y = torch.tensor(data.initial_state.values), torch.tensor(data.observed.values)
    start = torch_kf.GaussianState(x[..., None], torch.zeros(count, 4, 4).double())
    y = y.transpose(0, 1)[..., None].contiguous()
    ours = pbkn.fit(scenario.model(**noise), data, method="ekf")
    work = {
        "torch-kf": lambda: theirs.filter(start, y, update_first=False, return_all=True),
        "pbkn `ekf`": lambda: ours.predict(data),
    }
    return {name: seconds(run, 5) / data.time.size for name, run in work.items()}


def tables(results: dict[str, Result]) -> dict[str, str]:
    def part(prefix: str) -> dict[str, Result]:
        return {k.removeprefix(prefix): v for k, v in results.items() if k.startswith(prefix)}

    def micro(value: float) -> str:
        return f"{value * 1e6:,.1f} µs"

    def fit(steps: float, took: float) -> str:
        return f"{steps / 1e6:.1f} million ({took:.0f} s)"

    def figures(found: Result, *keys: str, unit: float = 1.0) -> list[str]:
        return [f"{found[key] / unit:.2f}" for key in keys]

    models, first = part("simulated/"), results["first"]
    plain = {name: value for name, value in results["batched"].items() if name != "cpu_seconds"}
    plain["pbkn `bkn`, 20 members"] = models["navigation"]["predict"]
    return {
        "simulated": pages.table(
            [
                "Model",
                "filterpy step",
                "`stream`",
                "its 99th percentile",
                "`predict`, a row",
                "`fit`",
            ],
            (
                [
                    name,
                    micro(r["filterpy"]),
                    *figures(r, "stream", "slow", "predict", unit=r["filterpy"]),
                    fit(r["fit"] / r["filterpy"], r["fit"]),
                ]
                for name, r in models.items()
            ),
        ),
        "first": pages.table(
            ["Cache", "Time"], ([state, f"{first[state]:.1f} s"] for state in ("cold", "warm"))
        ),
        "recorded": pages.table(
            ["Task", *COLUMNS.values(), "`fit`"],
            (
                [
                    name,
                    *figures(r, *COLUMNS),
                    fit(r["fit"], r["fit_seconds"]) if "fit" in r else "–",
                ]
                for name, r in part("recorded/").items()
            ),
        ),
        "bank": pages.table(
            [
                "Tracks, members",
                "`forecast` and `step`",
                "`distances`",
                "`add` and `remove`",
                "Memory",
            ],
            (
                [name, *figures(r, "frame", "distances", "add"), f"{r['memory']:.0f} MB"]
                for name, r in part("bank/").items()
            ),
        ),
        "sensors": pages.table(
            ["Sensors", "A row with all", "A row with one"],
            ([name, *figures(r, "all", "one")] for name, r in part("sensors/").items()),
        ),
        "landmarks": pages.table(
            ["Landmarks", "`fit`"],
            (
                [name, fit(r["seconds"] / r["unit"], r["seconds"])]
                for name, r in part("landmarks/").items()
            ),
        ),
        "fit": pages.table(
            ["Tracks, rows in each, folds", "Time", "Peak memory"],
            (
                [name, f"{r['seconds']:.0f} s", f"{r['peak']:.0f} MB"]
                for name, r in part("fit/").items()
            ),
        ),
        "batched": pages.table(["Filter", "A row"], ([n, micro(v)] for n, v in plain.items())),
        "methods": pages.table(
            ["Method", "Canonical", "Pendulum"],
            (
                [f"`{n}`", micro(r["canonical"]), micro(r["pendulum"])]
                for n, r in part("step/").items()
            ),
        ),
        "growth": pages.table(
            ["Rows, members, states", "Time", "Peak memory", "Of which the result"],
            (
                [name, f"{r['seconds']:.2f} s", f"{r['peak']:.0f} MB", f"{r['result']:.0f} MB"]
                for name, r in part("growth/").items()
            ),
        ),
    }


def main() -> None:
    how = runner.settings(__doc__, recordings=True)
    jobs = {f"recorded/{name}": partial(recorded, name, how) for name in REAL if how.recordings}
    for size in ((100, 4), (100, 20), (1000, 4)) if how.recordings else ():
        jobs["bank/{:,}; {}".format(*size)] = partial(bank, *size, how)
    jobs |= {"first": partial(first_estimate, how), "batched": partial(batched, how)}
    for name in ("navigation", "pendulum")[: how.size(2, 1)]:
        jobs[f"simulated/{name}"] = partial(simulated, name, how)
    for count in () if how.quick else (2, 20):
        jobs[f"sensors/{count}"] = partial(sensors, count, how)
    for variant in ("ekf",) if how.quick else ("ekf", *VARIANTS):
        jobs[f"step/{variant}"] = partial(method_step, variant, how)
    sizes = [(20_000, 20, 1), (200_000, 20, 1), (20_000, 200, 1), (20_000, 20, 10)]
    for rows, members, axes in sizes[: how.size(4, 1)]:
        jobs[f"growth/{rows:,}; {members}; {2 * axes}"] = partial(growth, rows, members, axes, how)
    for size in () if how.quick else ((100, 100, 4), (1000, 100, 4), (100, 1000, 4)):
        jobs["fit/{:,}; {:,}; {}".format(*size)] = partial(fit_growth, *size, how)
    jobs |= {} if how.quick else {"landmarks/15": partial(landmarks, how)}
    results = runner.run("speed", jobs, how, processes=1)
    pages.fill("speed.md", tables({key: results[key] for key in jobs}), how)


if __name__ == "__main__":
    main()
