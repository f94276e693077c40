"""Priors and guides as data: the name of a standard distribution, and its arguments."""

from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, transforms

from pbkn.compiler.graph import Untraceable
from pbkn.networks.concrete import Concrete
from pbkn.statespace.model import StateSpace, system_of
from pbkn.stepping.method import Draw, Latent
from pbkn.stepping.posterior import JointSite
from pbkn.storage.container import Arrays, prefixed, require
from pbkn.storage.weights import tensors

_PLAIN = (
    *("Normal", "LogNormal", "HalfNormal", "Beta", "Gamma", "InverseGamma", "Chi2"),
    *("Exponential", "Laplace", "Cauchy", "HalfCauchy", "StudentT", "Weibull", "Gumbel", "Pareto"),
    *("Kumaraswamy", "Logistic", "VonMises", "FisherSnedecor"),
)
_ARGUMENTS: dict[str, tuple[str, ...]] = {
    "Uniform": ("low", "high"),
    "Bernoulli": ("logits",),
    "Categorical": ("logits",),
    "Concrete": ("logits", "squares", "precision"),
    "MultivariateNormal": ("loc", "scale_tril"),
    "Independent": ("base_dist", "reinterpreted_batch_ndims"),
    "TransformedDistribution": ("base_dist", "transforms"),
    "AffineTransform": ("loc", "scale", "event_dim"),
    "ComposeTransform": ("parts",),
    "_InverseTransform": ("_inv",),
    "IndependentTransform": ("base_transform", "reinterpreted_batch_ndims"),
    "ExpTransform": (),
    "SigmoidTransform": (),
}
_KINDS: dict[str, Any] = {
    name: getattr(transforms if name.endswith("Transform") else dist, name, Concrete)
    for name in (*_PLAIN, *_ARGUMENTS)
}
_ARGUMENTS |= {name: tuple(_KINDS[name].arg_constraints) for name in _PLAIN}


def described(value: Any, arrays: Arrays, by_fold: Any = None) -> Any:
    """As JSON holds it. Its tensors are added to `arrays`.

    `by_fold` is the same distribution for all folds. A tensor with an axis of them is kept whole.
    """
    by_fold = value if by_fold is None else by_fold
    if isinstance(value, Tensor | np.ndarray):
        name = f"distributions.{len(arrays)}"
        arrays[name] = torch.as_tensor(by_fold).detach().numpy()
        return {"array": name, "by_fold": by_fold.ndim > value.ndim}
    if isinstance(value, list | tuple):
        return [described(one, arrays, other) for one, other in zip(value, by_fold, strict=True)]
    if not isinstance(value, Distribution | transforms.Transform):
        return value if isinstance(value, int) else float(value)
    name = type(value).__name__
    if name not in _KINDS or not type(value).__module__.startswith(("torch.", "pyro.", "pbkn.")):
        raise Untraceable(f"a file cannot describe the distribution {name}")
    own = [[getattr(each, key) for key in _ARGUMENTS[name]] for each in (value, by_fold)]
    return {"kind": name, "arguments": described(own[0], arrays, own[1])}


def rebuilt(value: Any, arrays: Arrays, fold: Tensor | None = None) -> Any:
    if isinstance(value, list):
        return [rebuilt(each, arrays, fold) for each in value]
    if not isinstance(value, dict):
        require(isinstance(value, int | float), "a distribution's argument is not a number")
        return value
    if "array" in value:
        found = torch.tensor(arrays[value["array"]])
        return found[0 if fold is None else fold] if value["by_fold"] else found
    name, given = value["kind"], rebuilt(value["arguments"], arrays, fold)
    if name.endswith(("Transform", "TransformedDistribution", "Independent")):
        return _KINDS[name](*given)
    return _KINDS[name](**dict(zip(_ARGUMENTS[name], given, strict=True)))


def described_latent(latent: Latent, folds: int, arrays: Arrays) -> dict[str, Any]:
    """`folds` is 0 for a method that is not cross-fitted."""
    if isinstance(latent, JointSite):
        mean, root = latent.moments()
        arrays |= prefixed("joint.", {"mean": mean.detach(), "root": root.detach()})
        transform = described(latent.transform, arrays)
        try:
            prior = described(latent.prior(), arrays)
        except Untraceable:
            prior = None  # the model has it
        return {"site": latent.site, "prior": prior, "transform": transform}
    first = latent.posterior({"fold": torch.tensor(0)} if folds else {})
    every = latent.posterior({"fold": torch.arange(folds)}) if folds else None
    return {
        "site": latent.site,
        "prior": described(latent.prior(), arrays),
        "posterior": described(first, arrays, every),
    }


def stored_latents(
    descriptions: list[dict[str, Any]], arrays: Arrays, ss: StateSpace
) -> list[Latent]:
    found, joint = list[Latent](), list[JointSite]()
    stored = tensors("joint.", arrays)
    for own in descriptions:
        if "transform" not in own:
            found.append(StoredLatent(own, arrays))
            continue
        site = str(own["site"])
        prior = rebuilt(own["prior"], arrays) if own["prior"] else system_of(ss).priors[site].site()
        given = site, prior, rebuilt(own["transform"], arrays), tuple(joint)
        joint.append(JointSite(*given, lambda: (stored["mean"], stored["root"])))
        found.append(joint[-1])
    return found


def sizes(latents: list[Latent], folds: int) -> dict[str, int]:
    """The entries of each value, on which the prior and the last fold's guide must agree."""
    draw = {"fold": torch.tensor(folds - 1)}
    for own in latents:
        posterior = own.posterior(draw)
        require(own.prior().shape() == posterior.shape(), "a latent site does not fit")
        draw.setdefault(own.site, posterior.sample())
    return {own.site: draw[own.site].numel() for own in latents}


class StoredLatent:
    def __init__(self, description: dict[str, Any], arrays: Arrays) -> None:
        self.site = str(description["site"])
        self._description, self._arrays = description, arrays

    def prior(self) -> dist.TorchDistribution:
        return rebuilt(self._description["prior"], self._arrays)

    def posterior(self, draw: Draw) -> dist.TorchDistribution:
        return rebuilt(self._description["posterior"], self._arrays, draw.get("fold"))
