"""A new filter as the description and arrays of format 4.

It holds the listings of the step, so no later change to a method can alter it. Only a method that
is defined once and for all, and that has no listings, is held as its weights.
"""

import math
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from pbkn import __version__
from pbkn.compiler.graph import Untraceable
from pbkn.compiler.listing import Listing
from pbkn.filters.robust.model import LayeredModel
from pbkn.inference.earlier import Earlier
from pbkn.runtime.backends import Backends
from pbkn.runtime.kernel import Listings
from pbkn.runtime.listings import TracedListings
from pbkn.stepping.draws import isolated
from pbkn.storage import calls, distributions, learned, listings, model
from pbkn.storage.checked import FLAGS, USUAL_MEMBERS, USUAL_SEED
from pbkn.storage.container import FORMAT_VERSION, Arrays, prefixed
from pbkn.storage.fitted import Fitted, Saved, Summary
from pbkn.storage.radii import RadiusTable

MOST_INTERPRETED = 12  # states of an `ekf`; one with more is faster from its Q and R alone


def saved_form(fitted: Fitted, backends: Backends, summary: Summary) -> Saved:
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
        "printed": summary.printed,
        "parameters": list(summary.parameters),
        "notes": summary.notes,
    }
    scales = method.scales._asdict()
    structure = scales.pop("structure")
    arrays |= prefixed("scales.", scales) | prefixed("radii.", radii._asdict())
    arrays |= prefixed("history.", {str(k): v.values for k, v in fitted.history.variables.items()})
    arrays |= prefixed("parameters.", summary.parameters) | prefixed("noise.", fitted.noise)
    arrays |= prefixed("structure.", structure._asdict())
    if isinstance(method, LayeredModel):
        description["learned"] = learned.described(Earlier.of(method), arrays)
    is_whole = description["model"]["functions"] is not None and not fitted.outline.extends
    kernel = backends.for_saving() if is_whole else None
    with isolated(0), torch.no_grad():
        if kernel is not None:
            with suppress(Untraceable):
                step = _step(fitted, kernel.listings, more := arrays.copy(), is_interpreted=False)
                return Saved(description | step, more, radii, summary)
        is_plain_ekf = fitted.name == "ekf" and method.hypothesis_count == 1
        if not method.is_compilable or (is_plain_ekf and method.m > MOST_INTERPRETED):
            description |= {"options": asdict(method.options), "settings": method.settings}
            arrays |= prefixed("weights.", method.state_dict())
        else:
            traced = TracedListings(method.on(calls.opaque(method.ss)))
            description |= _step(fitted, traced, arrays, is_interpreted=True)
    return Saved(description, arrays, radii, summary)


def _step(fitted: Fitted, traced: Listings, arrays: Arrays, is_interpreted: bool) -> dict[str, Any]:
    method, outline = fitted.method, fitted.outline
    names = ("member", "origin", "begin", "step", *("step_back", "measure") * outline.is_kalman)
    found = {name: traced.listing(name) for name in names}
    for name, listing in found.items():
        arrays |= listings.to_arrays(listing, f"listings.{name}.")
    arrays |= {f"matrices.{number}": W for number, W in enumerate(traced.matrices)}
    arrays |= prefixed("draws.", traced.draws(USUAL_MEMBERS, USUAL_SEED, None))
    if method.finished(torch.eye(method.m).double(), fitted.loss)[1] is not None:
        arrays["repair_unit"] = np.asarray(method.state_unit)
    called = {name: _calls(listing) for name, listing in found.items()}
    step = {
        "state": {name: math.prod(shape) for name, shape in method.state_layout.shapes.items()},
        "member": len(found["member"].outputs["member"]),
        "later": len(found["step_back"].inputs["later"]) if outline.is_kalman else 0,
        "sites": {site: len(nodes) for site, nodes in found["member"].inputs.items()},
        "latents": [
            distributions.described_latent(latent, method.folds * method.is_kalman, arrays)
            for latent in (method.latents() if method.is_bayesian else ())
        ],
        "calls": called if is_interpreted else None,
        "link": method.link_size,
        "hypotheses": method.hypothesis_count,
        "row": len(found["step"].inputs["row"]),
        "folds": method.folds,
        "matrices": len(traced.matrices),
    }
    keys = ("sensors", "usual_step", "changes", "required", *FLAGS)
    longest = outline.longest_step if math.isfinite(outline.longest_step) else None
    own = {key: getattr(outline, key) for key in keys} | {"longest_step": longest}
    return {"step": step, "outline": own}


def _calls(listing: Listing) -> list[tuple[str, int, int]]:
    """Each one's name, and the sizes of its arguments and of its results."""
    called = [(key, own) for key, own in listing.inputs.items() if key.startswith("called")]
    return [
        (key.partition(" ")[2], len(listing.outputs[f"call{i}"]), len(own))
        for i, (key, own) in enumerate(called)
    ]
