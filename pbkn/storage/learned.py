"""The constants and their posterior in a file, by name, so that it can be the prior of a fit."""

from typing import Any

from pbkn.inference.earlier import Earlier
from pbkn.stepping.scales import Scales, Structure
from pbkn.storage.container import Arrays, prefixed, require, texts
from pbkn.storage.weights import tensors

_PLAIN = ("names", "shares", "rows", "independent", "widening")


def described(earlier: Earlier, arrays: Arrays) -> dict[str, Any]:
    arrays |= prefixed("learned.", {"mean": earlier.mean, "covariance": earlier.covariance})
    arrays |= prefixed("networks.", earlier.weights)
    return {name: getattr(earlier, name) for name in _PLAIN}


def rebuilt(description: dict[str, Any], arrays: Arrays) -> Earlier:
    names, own = list(texts(description["names"])), tensors("learned.", arrays)
    fits = own["mean"].shape == (len(names),) and own["covariance"].shape == (len(names),) * 2
    is_finite = all(each.isfinite().all() for each in own.values())
    require(fits and is_finite, "its constants do not fit")
    structure = Structure(**tensors("structure.", arrays))
    return Earlier(
        names=names,
        mean=own["mean"],
        covariance=own["covariance"],
        shares={name: float(share) for name, share in description["shares"].items()},
        scales=Scales(**tensors("scales.", arrays), structure=structure),
        weights=tensors("networks.", arrays),
        rows=int(description["rows"]),
        independent=float(description["independent"]),
        widening=float(description["widening"]),
    )
