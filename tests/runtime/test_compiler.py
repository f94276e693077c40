"""The compiler against torch itself, on values and gradients."""

import numpy as np
import pytest
import torch
from torch.nn import functional

from pbkn.compiler import machine
from pbkn.compiler.derivative import gradients
from pbkn.compiler.graph import Untraceable
from pbkn.compiler.lanes import LANES
from pbkn.compiler.program import assemble
from pbkn.compiler.tracer import Tracer

A = torch.tensor(np.random.default_rng(0).normal(size=(4, 4)))
EDGES, ORDER = torch.tensor([-0.5, 0.0, 0.7]).double(), torch.tensor([3, 0, 0, 1])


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
    "whole_powers": lambda x: (
        x**17 + x**-21 + (1 + x / 1e4) ** 2001 + x ** (2 * x).round().detach()
    ),
    "swap": lambda x: x + 0.1 * x[..., [1, 0, 0, -1]] * A[0],
    "selections": lambda x: x.index_select(-1, ORDER) * x.gather(-1, ORDER.expand(len(x), -1)),
    "masks": lambda x: x[..., A[0] > 0] ** 2,
    "empty": lambda x: (
        x + x[..., :0].sum(-1, True) + x[..., 4:] @ A[:0] + x[..., :0].prod(-1, True)
    ),
    "buckets": lambda x: x * A[0][torch.bucketize(x, EDGES)] + torch.searchsorted(EDGES, x),
    "own_edges": lambda x: x * torch.searchsorted(x.abs().cumsum(-1), x + 1, side="right"),
    "own_table": lambda x: x.gather(-1, torch.bucketize(x, EDGES, right=True)) ** 2,
    "two_indices": lambda x: x * A[torch.bucketize(x, EDGES), (2 * x.sin()).long()],
    "table_rows": lambda x: x * A[torch.bucketize(x[..., 0].contiguous(), EDGES)],
    "lerp": lambda x: (
        torch.lerp(A[0][(at := torch.bucketize(x, EDGES))], A[1][at], x) + x.lerp(x * x, 0.3)
    ),
    "casts": lambda x: x * ((x > 0) + (x > -1)) + x.relu().bool() + x.int() + ((x > 0) ^ (x > 1)),
    "division": lambda x: x * x.div(0.3, rounding_mode="floor") + x.div(0.3, rounding_mode="trunc"),
    "overflow": lambda x: functional.softplus(1000 * x),
    "at_zero": lambda x: (x - x.detach()).asinh() + x.relu() ** 2.3,
    "solve": lambda x: torch.linalg.solve_triangular(
        torch.linalg.cholesky_ex(A @ A.T + torch.diag_embed(x * x)).L, x[..., None], upper=False
    )[..., 0],
}


def executed(program, inputs, x):
    """The program's outputs for each row of x, whose columns are the nodes `inputs`."""
    rows = np.resize(x, (-(-len(x) // LANES), LANES, x.shape[1]))
    blocks = program.registers(len(rows))
    blocks[:, program.places(inputs) // LANES] = rows.mT
    for block in blocks:
        machine.execute(program.code, 0, block.ravel(), np.empty(0), np.empty(0))
    return np.concatenate(blocks[:, program.outputs // LANES].mT)[: len(x)]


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
    outcome = executed(program, inputs, x.detach().numpy())
    wanted = function(x)
    (slope,) = torch.autograd.grad((wanted * torch.tensor(seeds)).sum(), x)
    wanted = torch.cat([wanted.detach(), slope], dim=1)
    np.testing.assert_allclose(outcome, wanted, 1e-10, 1e-11)


def compiled(function, x):
    """`function` of each row of x, recorded at another point."""
    tracer, point = Tracer(), torch.full_like(x[:1], 0.5)
    inputs = tracer.watch(point).tolist()
    with tracer:
        value = function(point)
    program = assemble(tracer.graph, tracer.nodes(value).ravel().tolist(), {}, [])
    return executed(program, inputs, x.numpy())


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name != "solve"])
def test_the_jacobian_from_autograd_is_compiled_too(name):
    def slope(x):
        x = x.clone().requires_grad_()
        return torch.autograd.grad(FUNCTIONS[name](x).sin().sum(), x)[0]

    x = torch.tensor(np.random.default_rng(2).uniform(0.8, 1.1, (LANES, 4)))
    x *= torch.tensor(np.random.default_rng(3).choice([-1, 1], x.shape))
    np.testing.assert_allclose(compiled(slope, x), slope(x), 1e-9, 1e-10)


SIZES = [5e-324, 1e-310, 1e-200, 1e-17, 1e-9, 1e-4, 0.3, 0.5, 1 - 1e-12, 1, 1.5, 2, 2.5, 3, 30]
SIZES += [700, 720, 800, 2.0**52 + 1, 1e20, 1e200, 1.7e308, np.inf]
EXTREMES = torch.tensor([0, np.nan, *SIZES, *-np.array(SIZES)], dtype=torch.float64)
UNARY = "abs sign relu neg exp expm1 log log1p log2 log10 sqrt rsqrt reciprocal sigmoid tanh sinh"
UNARY += " cosh asinh atanh sin cos tan asin acos atan floor ceil trunc round isfinite nan_to_num"


@pytest.mark.parametrize("name", UNARY.split())
def test_functions_equal_torchs_over_the_whole_range(name):
    function, x = getattr(torch, name), EXTREMES[:, None]
    with np.errstate(all="ignore"):  # torch 2.6's own log1p overflows near the top of the range
        wanted = np.log1p(x.numpy()) if name == "log1p" else function(x)
    np.testing.assert_allclose(compiled(function, x), wanted, 1e-13, 1e-300)


@pytest.mark.parametrize("exponent", [0, 2, 3, 17, -17, 18, 1025, 0.3, -0.3, 2.5, -2.5])
def test_constant_powers_equal_torchs_over_the_whole_range(exponent):
    x = EXTREMES[-np.inf != EXTREMES][:, None]
    np.testing.assert_allclose(compiled(lambda x: x**exponent, x), x**exponent, 1e-12, 1e-300)


@pytest.mark.parametrize(
    "name",
    [
        "maximum",
        "minimum",
        "clamp",
        "clamp_max",
        "pow",
        "hypot",
        "atan2",
        "le",
        "ne",
        "fmod",
        "remainder",
    ],
)
def test_functions_of_two_values_equal_torchs(name):
    def function(x):
        return getattr(torch, name)(x[:, :1], x[:, 1:])

    x = torch.cartesian_prod(EXTREMES, EXTREMES)
    if name == "pow":  # C gives a fractional power of −inf a value; here it has none
        x = x[x[:, 0] != -np.inf]
    if name == "hypot":  # in C, infinity beats NaN
        x = x[~(x.isinf().any(1) & x.isnan().any(1))]
    np.testing.assert_allclose(compiled(function, x), function(x), 1e-12, 1e-300)


@pytest.mark.parametrize("right", [False, True])
def test_buckets_on_their_edges(right):
    x = torch.cat([EDGES, EXTREMES])[:, None]
    found = compiled(lambda x: torch.bucketize(x, EDGES, right=right), x)
    np.testing.assert_array_equal(
        found, np.searchsorted(EDGES.numpy(), x.numpy(), "right" if right else "left")
    )


def test_an_index_outside_the_table_gives_nan():
    found = compiled(lambda x: EDGES[x.long()], torch.tensor([[-4.0], [-3], [2], [3]]).double())
    np.testing.assert_array_equal(found[:, 0], [np.nan, -0.5, EDGES[2], np.nan])


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x if x.sum() > 0 else -x, "branches"),
        (lambda x: x + torch.rand(4), "random"),
        (lambda x: torch.special.bessel_j0(x), "bessel_j0"),
        (lambda x: x[x > 0], "computed mask"),
        (lambda x: x.long() & 2, "bitwise_and"),
    ],
)
def test_what_cannot_be_traced_says_why(function, reason):
    tracer, point = Tracer(), torch.ones(1, 4).double()
    tracer.watch(point)
    with pytest.raises(Untraceable, match=reason), tracer:
        function(point)


@pytest.mark.parametrize("name", ["remainder", "fmod", "floor_divide"])
def test_divisions_that_end_within_a_rounding_error_of_a_whole_number(name):
    values = torch.tensor([1, 0.3, 0.1, 2.5, 360, 1e9, 2 * np.pi, 6 * np.pi], dtype=torch.float64)
    x = torch.cartesian_prod(*[torch.cat([values, -values])] * 2)
    found = compiled(lambda x: getattr(torch, name)(x[:, :1], x[:, 1:]), x)
    np.testing.assert_array_equal(found[:, 0], getattr(torch, name)(*x.T))


@pytest.mark.parametrize(
    "zero",
    [
        *(torch.neg, torch.abs, torch.round, torch.ceil, torch.trunc, torch.clone),
        lambda x: -torch.zeros_like(x),
        lambda x: torch.tensor(-0.0).double(),
        lambda x: -0.0 * x.exp(),
        lambda x: torch.copysign(x, -x),
    ],
)
def test_the_sign_of_a_zero_decides_a_bearing(zero):
    def bearing(x):
        return torch.atan2(zero(x), -1 - x * x)

    x = torch.tensor([[0.0], [-0.0], [0.3], [-0.3]], dtype=torch.float64)
    np.testing.assert_allclose(compiled(bearing, x), bearing(x), 1e-14)
