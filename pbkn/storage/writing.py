"""A new filter as the description and arrays of format 3.

It holds the listings of the step. Where that cannot be traced, it holds the method's weights.
"""

import math
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from pbkn import __version__
from pbkn.compiler.graph import Untraceable
from pbkn.runtime.backends import Backends
from pbkn.runtime.kernel import Listings
from pbkn.stepping.draws import isolated
from pbkn.storage import distributions, listings, model
from pbkn.storage.container import FORMAT_VERSION, Arrays, prefixed
from pbkn.storage.fitted import Fitted, Said, Saved
from pbkn.storage.radii import RadiusTable
from pbkn.storage.standalone import FLAGS, USUAL_MEMBERS, USUAL_SEED


def saved_form(fitted: Fitted, backends: Backends, said: Said) -> Saved:
    method, radii, arrays = fitted.method, fitted.radii, Arrays()
    assert isinstance(radii, RadiusTable)
    description: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "pbkn_version": __version__,
        "method": fitted.name,
        "guide": method.guide,
        "loss": fitted.loss,
        "context": fitted.context,
        "model": model.described(method, arrays),
        "history": fitted.history.attrs,
        "printed": said.printed,
        "parameters": list(said.parameters),
        "notes": said.notes,
    }
    scales = method.scales._asdict()
    structure = scales.pop("structure")
    arrays |= prefixed("scales.", scales) | prefixed("radii.", radii._asdict())
    arrays |= prefixed("history.", {str(k): v.values for k, v in fitted.history.variables.items()})
    arrays |= prefixed("parameters.", said.parameters)
    can_stand_alone = description["model"]["functions"] is not None and not fitted.outline.extends
    if can_stand_alone and (kernel := backends.for_saving()) is not None:
        with suppress(Untraceable), isolated(0), torch.no_grad():
            step = _step(fitted, kernel.listings, more := arrays.copy())
            return Saved(description | step, more, radii, said)
    description |= {"options": asdict(method.options), "settings": method.settings}
    arrays |= prefixed("structure.", structure._asdict()) | prefixed(
        "weights.", method.state_dict()
    )
    return Saved(description, arrays, radii, said)


def _step(fitted: Fitted, traced: Listings, arrays: Arrays) -> dict[str, Any]:
    method, outline = fitted.method, fitted.outline
    names = ("member", "origin", "begin", "step", *("step_back", "measure") * outline.is_kalman)
    found = {name: traced.listing(name) for name in names}
    for name, listing in found.items():
        arrays |= listings.to_arrays(listing, f"listings.{name}.")
    arrays |= {f"matrices.{number}": W for number, W in enumerate(traced.matrices)}
    arrays |= prefixed("draws.", traced.draws(USUAL_MEMBERS, USUAL_SEED, None))
    if method.finished(torch.eye(method.m).double(), fitted.loss)[1] is not None:
        arrays["repair_unit"] = np.asarray(method.state_unit)
    step = {
        "state": {name: math.prod(shape) for name, shape in method.state_layout.shapes.items()},
        "member": len(found["member"].outputs["member"]),
        "later": len(found["step_back"].inputs["later"]) if outline.is_kalman else 0,
        "sites": {site: len(nodes) for site, nodes in found["member"].inputs.items()},
        "latents": [
            distributions.described_latent(latent, method.folds, arrays)
            for latent in (method.latents() if method.is_bayesian else ())
        ],
        "folds": method.folds,
        "matrices": len(traced.matrices),
    }
    keys = ("sensors", "usual_step", "changes", "required", *FLAGS)
    longest = outline.longest_step if math.isfinite(outline.longest_step) else None
    own = {key: getattr(outline, key) for key in keys} | {"longest_step": longest}
    return {"step": step, "outline": own}
