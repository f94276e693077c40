"""Builds an exported filter, and runs it on the desktop or on an emulated Cortex-M4F."""

import ctypes
import subprocess
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

import pbkn

FIRMWARE = Path(__file__).with_name("firmware")
STRICT = ["-std=c99", "-O2", "-Wall", "-Wextra", "-pedantic", "-Werror"]
ARM = ["arm-none-eabi-gcc", "-mcpu=cortex-m4", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "-mthumb"]
BARE = ["-nostartfiles", "--specs=nano.specs"]
QEMU = ["qemu-system-arm", "-M", "mps2-an386", "-display", "none", "-nic", "none", "-semihosting"]
TOOLS = ("cc", ARM[0], "arm-none-eabi-size", QEMU[0])


def rows_of(filt: pbkn.Filter, data: xr.Dataset) -> np.ndarray:
    """As run.c takes them. Every track starts from its first observation."""
    time = data.time.values
    dt = np.diff(time, axis=1, prepend=time[:, :1] - filt.ss.dt)
    is_first = np.broadcast_to(np.arange(time.shape[1]) == 0, time.shape)
    parts = [is_first, data.observed.values, dt]
    parts += [data.controls.values] if filt.ss.inputs else []
    parts += [data.context.values] if filt.context else []
    return np.dstack(parts)[np.isfinite(time)]


class Export:
    """Results are rows of the code, the estimate and the covariance."""

    def __init__(self, filt: pbkn.Filter, folder: Path, members: int, precision: str) -> None:
        self.folder, m = folder / f"{precision}{members}", len(filt.ss.states)
        self.width = 1 + m + m * m
        self.folder.mkdir()
        filt.export_c(self.folder / "tracker.c", members=members, precision=precision)

    def _call(self, *command: object) -> str:
        words = [*map(str, command)]
        done = subprocess.run(words, cwd=self.folder, text=True, capture_output=True, timeout=600)
        if done.returncode:
            raise SystemExit(f"{' '.join(words)} failed:\n{done.stderr}")
        return done.stdout

    def on_desktop(self) -> Callable[[np.ndarray], np.ndarray]:
        sources = ["-I.", FIRMWARE / "run.c", "tracker.c", "-lm"]
        self._call("cc", *STRICT, "-shared", "-fPIC", *sources, "-o", "tracker.so")
        library = ctypes.CDLL(str(self.folder / "tracker.so"))

        def run(rows: np.ndarray) -> np.ndarray:
            rows, out = np.ascontiguousarray(rows), np.empty((len(rows), self.width))
            library.run(rows.ctypes, len(rows), out.ctypes)
            return out

        return run

    def on_board(self, rows: np.ndarray) -> tuple[np.ndarray, dict[str, float]]:
        """The results; and the bytes and instructions that they took."""
        self._call(*ARM, *STRICT, "-c", "tracker.c")
        # Linked alone, it brings in what it needs of libm and of the arithmetic for doubles.
        roots = "-Wl,--gc-sections,-e,tracker_step,-u,tracker_start"
        self._call(*ARM, *BARE, roots, "tracker.o", "-lm", "-o", "alone.elf")
        sizes = self._call("arm-none-eabi-size", "alone.elf").splitlines()[1]
        text, data, zeroed = map(int, sizes.split()[:3])

        places = "-Wl,--section-start=.vectors=0,-Ttext=0x1000,-e,reset"
        sources = ["-I.", FIRMWARE / "board.c", "tracker.o", "-lm"]
        self._call(*ARM, *BARE, "-O2", places, *sources, "-o", "board.elf")
        rows.tofile(self.folder / "rows.bin")
        self._call(*QEMU, "-icount", "shift=0", "-kernel", "board.elf")
        written = np.fromfile(self.folder / "results.bin")
        found, (stack, state) = written[:-2].reshape(len(rows), -1), written[-2:]
        cost = {"flash": text + data, "static": state + data + zeroed, "stack": stack}
        return found[:, :-1], cost | {"instructions": float(np.median(found[:, -1]))}
