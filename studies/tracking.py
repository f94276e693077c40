"""A bank of tracks in ByteTrack's loop, on MOT17's raw detections: docs/reports/tracking.md."""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import trackeval
from support import pages, runner
from support.bytetrack import OwnFilter, follow
from support.measures import medians
from support.runner import Result, Settings
from torch import Tensor

import pbkn

# Each half has still and moving cameras, and is tracked by a filter fitted on the other.
HALVES = (("MOT17-02", "MOT17-05", "MOT17-10"), ("MOT17-04", "MOT17-09", "MOT17-11", "MOT17-13"))
CAMERA, BOX = ["a11", "a12", "tx", "a21", "a22", "ty"], ["x", "y", "w", "h"]
# By name: whether the filter is pbkn's, is told the camera's motion, and lends its distances.
VARIANTS = {
    "ByteTrack's filter": (False, False, False),
    "`bkn`": (True, False, False),
    "`bkn`, with distances": (True, False, True),
    "ByteTrack's filter, with the camera": (False, True, False),
    "`bkn`, with the camera": (True, True, False),
    "`bkn`, with both": (True, True, True),
}


def with_camera(x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
    """Constant velocity, seen through the image's affine motion since the frame before."""
    A, box = u.unflatten(-1, (2, 3)), x[..., :4] + dt * x[..., 4:]
    centre, speed = ((A[..., :2] * v[..., None, :]).sum(-1) for v in (box[..., :2], x[..., 4:6]))
    return torch.cat([centre + A[..., 2], box[..., 2:], speed, x[..., 6:]], dim=-1)


def by_height(x: Tensor, y: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """As in ByteTrack's filter, all noise is in proportion to the box's height."""
    factor = x[..., 3:4].clamp(min=10) / 100
    return factor.expand_as(x), factor.expand_as(y)


def model(has_camera: bool) -> pbkn.StateSpace:
    plain = pbkn.models.constant_velocity(BOX)
    camera = {"inputs": CAMERA, "sensors": {"camera": CAMERA}} if has_camera else {}
    given = {"states": plain.states, "observations": BOX, "dt": 1 / 30, "noise_factors": by_height}
    return pbkn.StateSpace(with_camera if has_camera else plain.f, plain.h, **given, **camera)


def table(name: str, how: Settings) -> pd.DataFrame:
    return pd.read_csv(how.recordings / f"mot17_{name}.csv")


def fitted(half: int, has_camera: bool, seed: int, how: Settings) -> pbkn.Filter:
    path = how.root / "studies" / "filters" / f"tracking-{half}-{int(has_camera)}-{seed}"
    if not path.exists():
        ss, rows = model(has_camera), table("pedestrians", how)
        if has_camera:
            frames = table("frames", how).set_index(["sequence", "time"])[CAMERA]
            rows = rows.join(frames.add_prefix("u_"), on=["sequence", "time"])
        rows = rows[~rows.sequence.isin(HALVES[half])][: how.size(len(rows), 300)]
        data = pbkn.read_table(rows, ss, context=["det_score", "obs_h"])
        path.parent.mkdir(parents=True, exist_ok=True)
        how.fit(ss, data, "bkn", seed, folds=1 if has_camera else None).save(path)
    return pbkn.load(path)


def scored(tracks: dict[str, np.ndarray], frames: pd.DataFrame, how: Settings) -> Result:
    """By trackeval, with MOT17's own rules for distractors."""
    labels, span = table("labels", how), frames.groupby("sequence").frame.agg(["min", "max"])
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        (ours := Path(folder) / "tracker" / "data").mkdir(parents=True)
        for video, rows in tracks.items():
            first, last = span.loc[video]
            own = labels[(labels.sequence == video) & labels.frame.between(first, last)]
            own = own.assign(frame=own.frame - first + 1).drop(columns="sequence")
            own.to_csv(Path(folder) / video, header=False, index=False)
            rows[:, 2:4] -= rows[:, 4:6] / 2
            padded = np.pad(rows, [(0, 0), (0, 1)], constant_values=1)
            np.savetxt(ours / f"{video}.txt", padded, ["%d"] * 2 + ["%.2f"] * 5, ",")
        lengths = (span["max"] - span["min"] + 1).to_dict()
        places = {"GT_FOLDER": folder, "TRACKERS_FOLDER": folder, "TRACKERS_TO_EVAL": ["tracker"]}
        layout = {"GT_LOC_FORMAT": "{gt_folder}/{seq}", "SKIP_SPLIT_FOL": True, "SEQ_INFO": lengths}
        videos = trackeval.datasets.MotChallenge2DBox(places | layout)
        data = {
            video: videos.get_preprocessed_seq_data(
                videos.get_raw_seq_data("tracker", video), "pedestrian"
            )
            for video in tracks
        }
        found = {}
        for metric in (trackeval.metrics.HOTA(), trackeval.metrics.Identity()):
            found |= metric.combine_sequences({k: metric.eval_sequence(v) for k, v in data.items()})
    return {name: 100 * np.mean(found[name]) for name in ("HOTA", "DetA", "AssA", "IDF1")}


def study(
    is_pbkn: bool, has_camera: bool, with_distances: bool, seed: int, how: Settings
) -> Result:
    frames, tracks = table("frames", how), {}
    if how.quick:
        frames = frames[frames.sequence == HALVES[0][0]][:10]
    detections = table("detections", how).set_index(["sequence", "frame"]).sort_index()
    detections = detections.eval("left = left + width / 2\ntop = top + height / 2")
    by_frame = {key: own.to_numpy() for key, own in detections.groupby(level=[0, 1])}
    for video, own in frames.groupby("sequence"):
        dt, half = float(own.time.diff().mean()), int(video in HALVES[1])
        found = (by_frame.get((video, frame), np.empty((0, 5))) for frame in own.frame)
        cameras = own[CAMERA].to_numpy() if has_camera else [None] * len(own)
        given = ((d[:, :4], d[:, 4], dt, u) for d, u in zip(found, cameras, strict=True))
        bank = fitted(half, has_camera, seed, how).tracks() if is_pbkn else OwnFilter()
        tracks[video] = np.array(list(follow(bank, given, with_distances)))
    return scored(tracks, frames, how)


def main() -> None:
    how = runner.settings(__doc__, recordings=True)
    if how.fresh:
        for path in (how.root / "studies" / "filters").glob("tracking-*"):
            path.unlink()
    names = list(VARIANTS)[: how.size(len(VARIANTS), 3)]
    if how.recordings is None:
        raise SystemExit("Give the folder that holds the recordings' tables.")
    jobs = runner.Jobs()
    for name in names:
        jobs |= how.seeded(name, name.strip("`"), study, *VARIANTS[name])
    results = medians(runner.run("tracking", jobs, how))
    scores = ["HOTA", "DetA", "AssA", "IDF1"]
    rows = ([name, *(f"{results[name][key]:.1f}" for key in scores)] for name in names)
    pages.fill("tracking.md", {"scores": pages.table(["Filter", *scores], rows)}, how)


if __name__ == "__main__":
    main()
