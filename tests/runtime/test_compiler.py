"""The compiler against torch itself, on values and gradients."""

import numpy as np
import pytest
import torch
from torch.nn import functional

from pbkn.runtime.compiler import machine
from pbkn.runtime.compiler.derivative import gradients
from pbkn.runtime.compiler.graph import Untraceable
from pbkn.runtime.compiler.lanes import LANES
from pbkn.runtime.compiler.program import assemble
from pbkn.runtime.compiler.tracer import Tracer

A = torch.tensor(np.random.default_rng(0).normal(size=(4, 4)))


def _in_place(x):
    y = torch.zeros_like(x)
    y[..., 0] = x[..., 1] * x[..., 2]
    y[..., 1:] += x[..., :3].sin()
    return y


FUNCTIONS = {
    "arithmetic": lambda x: (2 - x) * x / (3 + x**2) - x**3 + 1 / (x * x + 1),
    "powers": lambda x: x.abs() ** 1.5 + x.abs() ** 0.3 + 2**x + (x * x).rsqrt(),
    "exponentials": lambda x: x.exp() + (x * x).log() + (x * x).log1p() + x.expm1(),
    "sigmoids": lambda x: (30 * x).sigmoid() + (30 * x).tanh() + x.asinh() + x.sinh() * x.cosh(),
    "trigonometry": lambda x: x.sin() * x.cos() + x.tan() + x.atan() + x.tanh().asin(),
    "bearing": lambda x: torch.atan2(x[..., :2], x[..., 2:]) + torch.hypot(x[..., :2], x[..., 2:]),
    "choices": lambda x: torch.where((x > 0) & (x < 1), x, -x * x) + x.clamp(-0.5, 0.5) + x.relu(),
    "rounding": lambda x: x % 0.7 + x.floor() + x.round() + x.sign() + torch.fmod(x, 0.7),
    "products": lambda x: x @ A + torch.einsum("ij,...j->...i", A, x) + (A @ x[..., None])[..., 0],
    "reductions": lambda x: x.sum(-1, True) + x.cumsum(-1) * x.mean(-1, True) + x.amax(-1, True),
    "norms": lambda x: x / torch.linalg.norm(x, dim=-1, keepdim=True) + functional.normalize(x),
    "cross": lambda x: torch.linalg.cross(x[..., :3], x[..., 1:]),
    "layers": lambda x: functional.softplus(functional.linear(x, A, A[0])) + x.softmax(-1),
    "moves": lambda x: torch.cat([x[..., [2, 0]], x.flip(-1), x.roll(1, -1)], -1) ** 2,
    "padding": lambda x: functional.pad((x / 9).atanh(), (1, 2)),
    "in_place": _in_place,
    "solve": lambda x: torch.linalg.solve_triangular(
        torch.linalg.cholesky_ex(A @ A.T + torch.diag_embed(x * x)).L, x[..., None], upper=False
    )[..., 0],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_gradients(name):
    function, rng = FUNCTIONS[name], np.random.default_rng(1)
    tracer, point = Tracer(), torch.tensor(rng.normal(size=(1, 4)))
    inputs = tracer.watch(point).tolist()
    with tracer:
        value = function(point)
    graph, outputs = tracer.graph, tracer.nodes(value).ravel().tolist()
    seeds = rng.normal(size=len(outputs))
    found, _ = gradients(graph, zip(outputs, map(graph.const, seeds), strict=True), inputs)
    program = assemble(graph, outputs + [found[node] for node in inputs], {}, [])

    x = torch.tensor(rng.normal(size=(LANES, 4)), requires_grad=True)
    registers = program.registers(1)[0]
    registers[program.places(inputs) // LANES] = x.detach().numpy().T
    machine.execute(program.code, registers.ravel(), np.empty(0), np.empty(0))
    wanted = function(x)
    (slope,) = torch.autograd.grad((wanted * torch.tensor(seeds)).sum(), x)
    wanted = torch.cat([wanted.detach(), slope], dim=1)
    np.testing.assert_allclose(registers[program.outputs // LANES].T, wanted, 1e-10, 1e-11)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x if x.sum() > 0 else -x, "branches"),
        (lambda x: x + torch.rand(4), "random"),
        (lambda x: torch.special.bessel_j0(x), "bessel_j0"),
    ],
)
def test_what_cannot_be_traced_says_why(function, reason):
    tracer, point = Tracer(), torch.ones(1, 4).double()
    tracer.watch(point)
    with pytest.raises(Untraceable, match=reason), tracer:
        function(point)
