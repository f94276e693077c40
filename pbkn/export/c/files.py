"""The source file and its header. docs/deployment.md describes what they offer."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pbkn.common.errors import PbknError, check_choice
from pbkn.common.files import PathLike, replacing
from pbkn.export.c import names
from pbkn.export.c.precision import doubles_of
from pbkn.export.c.routine import ROWS_AT_ONCE
from pbkn.export.c.storage import literal
from pbkn.export.c.translation import Translation
from pbkn.export.c.trial import check_single
from pbkn.export.checks import Status, with_soundness
from pbkn.export.step import ExportedStep

MOST_STACK = 2**20  # bytes; all that a thread has on Windows


def write_c(exported: Callable[[], ExportedStep], path: PathLike, precision: str) -> None:
    """`exported` takes seconds, so it is called after the checks."""
    check_choice("precision", precision, ("double", "single"))
    source, is_single = Path(path), precision == "single"
    prefix, header = names.prefix_of(source), source.with_suffix(".h")
    step = exported()
    advance = with_soundness(step.advance, checks_variances=is_single)
    doubles = doubles_of(step, advance) if is_single else None
    code = Translation(step, advance, doubles)
    if code.work_bytes > MOST_STACK:
        raise PbknError(
            f"With {step.members} members a step would take {code.work_bytes / 2**20:.1f} MB of "
            f"stack, above the limit of {MOST_STACK // 2**20} MB. Export fewer members."
        )
    if doubles is not None:
        check_single(step, advance, doubles)

    given = _described(step) | {"code": code, "precision": precision, "header": header.name}
    given |= {"name": prefix, "NAME": prefix.upper()}
    # The source refuses a header of another export, whose structs would have other sizes.
    given["stamp"] = f"0x{zlib.crc32(_rendered('header.h', given | {'stamp': ''})):08X}"
    with replacing(source) as new_source, replacing(header) as new_header:
        new_source.write_bytes(_rendered("source.c", given))
        new_header.write_bytes(_rendered("header.h", given))


def _described(step: ExportedStep) -> dict[str, Any]:
    ss = step.method.ss
    kinds = {"STATE": ss.states, "OBSERVATION": ss.observations}
    kinds |= {"CONTROL": ss.inputs, "CONTEXT": step.outline.context}
    kinds |= {"SENSOR": step.method.sensors} if step.method.names_faults else {}
    return {
        "step": step,
        "indices": {
            kind: list(zip(names.constants_for(own), map(names.commented, own), strict=True))
            for kind, own in kinds.items()
        },
        "results": step.method.moment_layout.shapes,
        "rotations": len(step.method.system.space.rotations),
        "required": len(step.method.system.required_start),
        "dt": literal(ss.dt, "double"),
        "radius": literal(step.radius, "double"),
        "Status": Status,
        "literal": literal,
        "rows_at_once": ROWS_AT_ONCE,
    }


def _rendered(template: str, given: dict[str, Any]) -> bytes:
    import jinja2  # here, so that loading a filter does not wait for it

    options: dict[str, Any] = {"trim_blocks": True, "keep_trailing_newline": True}
    loader = jinja2.PackageLoader(__name__.rpartition(".")[0], "")
    pages = jinja2.Environment(loader=loader, undefined=jinja2.StrictUndefined, **options)
    page = pages.get_template(f"{template}.jinja")
    return page.render(given).encode("ascii")
