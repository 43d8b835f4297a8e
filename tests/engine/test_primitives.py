"""Each primitive that NumPy evaluates gives what XLA gives, at edge values and in every dtype.

A case is a function followed by its arguments. `CASES` has, for each primitive, a function from a
dtype to some cases. Those that JAX itself refuses in that dtype are left out.
"""

import functools
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core

import lsmjax as lsm
from lsmjax.engine.primitives import RULES
from lsmjax.extend import jax_function

NAMES = "bool int8 int16 int32 int64 uint8 uint32 uint64 float32 float64"
IN_NUMPY = [np.dtype(name) for name in NAMES.split()]
HANDED_OVER = [np.dtype(dtype) for dtype in (jnp.float16, jnp.bfloat16, jnp.complex64)]
INDEX_TYPES = (np.int8, np.int32, np.int64, np.uint8, np.uint64)
MODES = ("clip", "fill", "promise_in_bounds")


def edges(dtype):
    """Edge values, and some ordinary ones. XLA takes subnormal numbers for 0, so none is here."""
    rng = np.random.default_rng(0)
    if dtype.kind == "b":
        return np.array([False, True])
    if dtype.kind in "iu":
        info = np.iinfo(dtype)
        values = [0, 1, 2, 3, 7, info.bits - 1, info.bits, 100, info.max - 1, info.max]
        values += [-1, -2, -7, info.min + 1, info.min] * (dtype.kind == "i")
        return np.array(values, dtype)
    info = jnp.finfo(dtype)
    sizes = [
        0,
        0.25,
        0.5,
        1,
        1.5,
        2,
        2.5,
        3,
        30,
        127.5,
        128,
        256,
        1e-10,
        2**31,
        2**32,
        2**63,
        2**64,
    ]
    sizes += [float(info.tiny), float(info.max), np.inf, *rng.uniform(0, 4, 3)]
    with np.errstate(over="ignore"):
        return np.array([*sizes, *-np.array(sizes, float), np.nan]).astype(dtype)


def ordinary(dtype, *shape):
    """Small whole numbers with ties, whose sums and products are the same in any order."""
    values = np.random.default_rng(sum(shape)).integers(-3, 4, shape)
    return np.asarray(values > 0 if dtype.kind == "b" else values).astype(dtype)


def tuples(values, count):
    return [axis.ravel() for axis in np.meshgrid(*[values] * count)]


def elementwise(function, count=1):
    def cases(dtype):
        yield function, *tuples(edges(dtype), count)
        yield function, *[ordinary(dtype)] * count
        if count == 2:
            for scalar in without_extremes(dtype)[:3]:
                yield function, scalar, edges(dtype)
                yield function, edges(dtype), scalar
        yield function, *[ordinary(dtype, 0, 2)] * count

    return cases


def with_rounding(function, count):
    """XLA may fuse a product and a sum, so that the product alone does not overflow."""
    return lambda dtype: [(function, *tuples(without_extremes(dtype), count))]


def without_extremes(dtype):
    if dtype.kind in "biu":
        return edges(dtype)
    return np.array([0, -0.0, 1, -2, 0.5, np.inf, -np.inf, np.nan]).astype(dtype)


def special(function, count):
    """XLA's series for these take very long, or lose their digits, at very large arguments."""
    values = np.array([0, -0.0, 0.25, 0.5, 1, 3, -2, np.inf, -np.inf, np.nan])
    return lambda dtype: (
        [(function, *tuples(values.astype(dtype), count))] if dtype.kind in "fV" else []
    )


def triples(dtype):
    return np.stack(tuples(without_extremes(dtype), 3), axis=1)


def reduction(function):
    def cases(dtype):
        yield (lambda x: function(x, (1,))), triples(dtype)
        for axes, shape in [((), (2,)), ((2, 0), (2, 3, 4)), ((0,), (0, 2)), ((1,), (0, 2))]:
            yield functools.partial(function, axes=axes), ordinary(dtype, *shape)

    return cases


def cumulative(function):
    def cases(dtype):
        yield (lambda x: function(x, 1)), triples(dtype)
        yield (lambda x: function(x, 0, reverse=True)), ordinary(dtype, 5, 2)
        yield (lambda x: function(x, 0)), ordinary(dtype, 0, 2)

    return cases


def position(function):
    def cases(dtype):
        yield (lambda x: function(x, 1, np.int32)), triples(dtype)
        yield (lambda x: function(x, 0, np.uint8)), ordinary(dtype, 9, 4)
        yield (lambda x: function(x, 1, np.int64)), ordinary(dtype, 0, 4)

    return cases


def rearranging(*functions):
    """Functions of an array of shape (2, 3, 4) that holds edge values, and of an empty one."""

    def cases(dtype):
        for function in functions:
            yield function, np.resize(edges(dtype)[::-1], (2, 3, 4))
            yield function, ordinary(dtype, 2, 3, 0)

    return cases


def clamps(dtype):
    # The older JAX traces a clamp of Booleans, but cannot compile it.
    if dtype.kind != "b":
        yield lax.clamp, *tuples(without_extremes(dtype), 3)
        yield lax.clamp, dtype.type(0), edges(dtype), dtype.type(2)


def conversions(dtype):
    for target in IN_NUMPY:
        yield functools.partial(lax.convert_element_type, new_dtype=target), edges(dtype)
        yield functools.partial(lax.convert_element_type, new_dtype=target), edges(dtype)[-1]


def bit_casts(dtype):
    for target in IN_NUMPY:
        if target.itemsize == dtype.itemsize:
            cast = functools.partial(lax.bitcast_convert_type, new_dtype=target)
            yield (lambda x, cast=cast: cast(x.T)), np.resize(edges(dtype), (8, 6))


def products(dtype):
    yield from elementwise(lax.mul, 2)(dtype)
    for target in IN_NUMPY:
        yield functools.partial(lax.mul, out_dtype=target), *tuples(edges(dtype), 2)


def powers(dtype):
    yield from elementwise(lax.pow, 2)(dtype)
    for exponents in (np.int32([0, 1, 2, -1, -3, 201, 2**31 - 1]), np.uint8([0, 3, 255])):
        yield lax.pow, *map(np.ravel, np.meshgrid(edges(dtype), exponents))


def whole_powers(dtype):
    for exponent in (0, 1, 2, 3, 7, 300, -1, -2, -3):
        yield functools.partial(lax.integer_pow, y=exponent), edges(dtype)


def selections(dtype):
    cases = [np.roll(np.resize(edges(dtype), 6), shift) for shift in range(70)]
    yield lax.select_n, np.arange(6) % 2 == 0, *cases[:2]
    yield lax.select_n, np.array(True), *cases[:2]
    yield lax.select_n, np.zeros(6, bool), cases[0]
    yield lax.select_n, np.int32([0, 1, 69, 64, 33, 2]), *cases
    for index_type in INDEX_TYPES:
        yield lax.select_n, indices(index_type, 6), *cases[:3]


def contractions(dtype):
    def dot(numbers, **options):
        return functools.partial(lax.dot_general, dimension_numbers=numbers, **options)

    rows, batched = (((1,), (1,)), ((), ())), (((3, 0), (0, 2)), ((1,), (3,)))
    pairs = np.stack(tuples(without_extremes(dtype), 2), axis=1)
    yield dot(rows), pairs, pairs
    yield dot(rows, precision="F32_F32_F32"), pairs, pairs
    yield dot(rows), pairs, np.zeros((1, 2), dtype)
    yield dot(rows), ordinary(dtype, 2, 0), ordinary(dtype, 3, 0)
    yield dot((((), ()), ((), ()))), ordinary(dtype), ordinary(dtype, 3)
    yield (
        dot(batched, precision="highest"),
        ordinary(dtype, 2, 3, 4, 5),
        ordinary(dtype, 5, 1, 2, 3),
    )
    for other in IN_NUMPY:
        left = abs(ordinary(np.dtype(int), 2, 200)).astype(dtype)
        yield dot(rows, preferred_element_type=other), left, left
        yield dot(rows), left, left.astype(other)


def indices(index_type, *shape):
    """Positions in and out of range, with repeats and the dtype's extremes."""
    info = np.iinfo(index_type)
    positions = [1, info.max, 0, info.min, 2, 1, 3, 9, -1 if info.min else 4, 0, 2]
    return np.resize(np.array(positions, index_type), shape)


def index_types(dtype):
    """Every dtype meets one kind of index, and one dtype meets them all."""
    return INDEX_TYPES if dtype == np.float64 else INDEX_TYPES[1:2]


# Dimension numbers, then the shapes of the array, the indices, a window, and all the windows.
WINDOWS = [
    (((1,), (0,), (0,), (), ()), (4, 3), (11, 1), (1, 3), (11, 3)),
    (((0, 2), (), (1, 0), (), ()), (4, 5), (11, 2), (2, 3), (2, 11, 3)),
    (((2,), (2,), (2,), (1,), (1,)), (2, 3, 4), (5, 3, 1), (2, 1, 1), (5, 3, 2)),
    (((0,), (), (0,), (), ()), (300,), (1,), (2,), (2,)),
    (((), (0,), (0,), (), ()), (300,), (11, 1), (1,), (11,)),
    (((1,), (0,), (0,), (), ()), (4, 3), (0, 1), (1, 3), (0, 3)),
    (((1,), (0,), (0,), (), ()), (4, 0), (2, 1), (1, 0), (2, 0)),
    (((1,), (), (), (), ()), (4,), (2, 0), (3,), (2, 3)),
]


def gathers(dtype):
    for window, index_type, mode in itertools.product(WINDOWS, index_types(dtype), MODES):
        numbers, shape, index_shape, sizes, _ = window
        options = {"dimension_numbers": lax.GatherDimensionNumbers(*numbers), "slice_sizes": sizes}
        gather = functools.partial(lax.gather, mode=mode, **options)
        yield gather, np.resize(edges(dtype), shape), indices(index_type, *index_shape)
    yield (lambda x, i: x.at[i].get(mode="fill", fill_value=1)), edges(dtype), np.int32([0, 99, -1])


def scatters(function):
    def cases(dtype):
        for window, index_type, mode in itertools.product(WINDOWS, index_types(dtype), MODES):
            numbers, shape, index_shape, _, update_shape = window
            scatter = functools.partial(
                function, dimension_numbers=lax.ScatterDimensionNumbers(*numbers), mode=mode
            )
            updates = np.resize(without_extremes(dtype), update_shape)
            yield scatter, ordinary(dtype, *shape), indices(index_type, *index_shape), updates

    return cases


def windows(function):
    def cases(dtype):
        for index_type in index_types(dtype):
            for starts in indices(index_type, 5, 2):
                yield function, np.resize(edges(dtype), (4, 5)), *starts

    return cases


def sliced(x, *starts):
    return lax.dynamic_slice(x, starts, (2, 3), allow_negative_indices=False)


def updated(x, *starts):
    return lax.dynamic_update_slice(x, x[:2, 2:], starts, allow_negative_indices=False)


def padding(*config):
    return lambda x: lax.pad(x, np.ones((), x.dtype), config)


def on_host(x):
    return jax.pure_callback(np.flip, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


def added_tangents(x):
    return jax.jvp(lax.mul, (x, x), (x, x))[1] if x.dtype.kind in "fcV" else lax.exp(x)


def bind(name):
    """A primitive that not every release of JAX has, or has a function for."""
    from jax._src.lax import lax as internals

    return getattr(lax, f"{name}_p", None) or getattr(internals, f"{name}_p", None)


def binding(name, **parameters):
    return lambda *operands: bind(name).bind(*operands, **parameters)


UNARY = (
    "abs sign floor ceil exp exp2 expm1 log log1p sqrt cbrt square sin cos tan asin acos atan sinh "
    "cosh tanh asinh acosh atanh neg rsqrt logistic erf erfc erf_inv lgamma digamma is_finite "
    "bessel_i0e bessel_i1e"
)
BINARY = "add sub div rem max min atan2 nextafter eq ne lt le gt ge shift_left"
# Only newer releases of JAX have these.
NEWER = ("log2", "one_minus_square", "fmuladd", "polynomial", "tile", "stack", "unstack")
CASES = {
    **{name: elementwise(getattr(lax, name)) for name in UNARY.split()},
    **{name: elementwise(getattr(lax, name), 2) for name in BINARY.split()},
    **{name: elementwise(getattr(lax, f"bitwise_{name}"), 2) for name in ("and", "or", "xor")},
    **{
        f"reduce_{name}": reduction(getattr(lax, f"reduce_{name}"))
        for name in ("sum", "prod", "max", "min", "and", "or")
    },
    **{f"cum{n}": cumulative(getattr(lax, f"cum{n}")) for n in ("sum", "prod", "max", "min")},
    "igamma": special(lax.igamma, 2),
    "igammac": special(lax.igammac, 2),
    "regularized_incomplete_beta": special(lax.betainc, 3),
    "not": elementwise(lax.bitwise_not),
    "log2": elementwise(lambda x: lax.log2(x)),
    "one_minus_square": elementwise(binding("one_minus_square")),
    "fmuladd": with_rounding(binding("fmuladd"), 3),
    "polynomial": with_rounding(lambda x, *terms: lax.polynomial(x, terms), 4),
    "add_any": with_rounding(added_tangents, 1),
    "mul": products,
    "pow": powers,
    "integer_pow": whole_powers,
    "clamp": clamps,
    "round": lambda dtype: [
        (functools.partial(lax.round, rounding_method=method), edges(dtype))
        for method in lax.RoundingMethod
    ],
    "argmax": position(lax.argmax),
    "argmin": position(lax.argmin),
    "convert_element_type": conversions,
    "bitcast_convert_type": bit_casts,
    "select_n": selections,
    "dot_general": contractions,
    "gather": gathers,
    "scatter": scatters(lax.scatter),
    "scatter-add": scatters(lax.scatter_add),
    "dynamic_slice": windows(sliced),
    "dynamic_update_slice": windows(updated),
    "stop_gradient": rearranging(lambda x: jax._src.ad_util.stop_gradient_p.bind(x)),
    "copy": rearranging(jnp.copy),
    "device_put": rearranging(jax.device_put),
    "optimization_barrier": rearranging(lambda x: lax.optimization_barrier((x, x[0]))),
    "pure_callback": rearranging(on_host),
    "broadcast_in_dim": rearranging(
        lambda x: lax.broadcast_in_dim(x[:1], (5, 2, 3, 0, x.shape[2]), (1, 2, 4)),
        lambda x: lax.broadcast_in_dim(x[:, :1], (2, 2, 3, x.shape[2]), (0, 2, 3)),
    ),
    "reshape": rearranging(jnp.ravel, lambda x: lax.reshape(x, (x.size // 2, 2), (2, 0, 1))),
    "squeeze": rearranging(lambda x: lax.squeeze(x[:1, :1], (1, 0))),
    "transpose": rearranging(lambda x: lax.transpose(x, (2, 0, 1))),
    "rev": rearranging(lambda x: lax.rev(x, (2, 0)), lambda x: lax.rev(x, ())),
    "tile": rearranging(lambda x: lax.tile(x, (2, 1, 3)), lambda x: lax.tile(x, (0, 1, 1))),
    "concatenate": rearranging(lambda x: lax.concatenate([x, x[:, :0], x[:, :1]], 1)),
    "stack": rearranging(lambda x: jnp.stack([x, x[::-1]], 2)),
    "unstack": rearranging(lambda x: jnp.unstack(x, axis=1), lambda x: jnp.unstack(x.ravel())),
    "split": rearranging(lambda x: lax.split(x, (1, 0, 2), 1), lambda x: lax.split(x, (2,))),
    "iota": rearranging(lambda x: lax.broadcasted_iota(x.dtype, (2, 300, x.shape[2]), 1)),
    "slice": rearranging(
        lambda x: lax.slice(x, (0, 1, 0), x.shape, (2, 1, 3)),
        lambda x: lax.slice(x, (1, 1, 0), (1, 3, 0)),
    ),
    "pad": rearranging(
        padding((1, 2, 0), (0, 0, 2), (1, 1, 1)),
        padding((-1, 1, 1), (2, -4, 0), (0, 0, 0)),
        padding((-3, 4, 0), (-1, -2, 0), (3, -1, 2)),
    ),
}


def traced(case):
    """A case's jaxpr, or None if JAX refuses it."""
    function, *arguments = case
    try:
        with warnings.catch_warnings(action="ignore"):
            return jax.make_jaxpr(function)(*arguments)
    except (TypeError, ValueError, NotImplementedError):
        return None


def primitives_of(jaxpr):
    names = {equation.primitive.name for equation in jaxpr.eqns}
    return names.union(*map(primitives_of, core.subjaxprs(jaxpr)))


def differences(found, expected, arguments, name):
    """Describe where two arrays differ by more than rounding, or in the sign of a zero."""
    expected = np.asarray(expected)
    if (found.dtype, found.shape) != (expected.dtype, expected.shape):
        return [f"{found.dtype} {found.shape} for {expected.dtype} {expected.shape}"]
    agrees = found == expected
    if found.dtype.kind == "f":
        info = np.finfo(found.dtype)
        # XLA's lgamma is a difference of terms of size 1, so it misses its roots by their rounding.
        absolute = 8 * info.eps if name == "lgamma" else 2 * info.tiny
        with np.errstate(all="ignore"):
            agrees = np.isclose(found, expected, 200 * info.eps, absolute, equal_nan=True)
        agrees &= (found != 0) | (expected != 0) | (np.signbit(found) == np.signbit(expected))
    places = [tuple(place) for place in np.argwhere(~np.atleast_1d(agrees))]
    inputs = [
        np.atleast_1d(x)
        for x in arguments
        if np.shape(x)[:1] == found.shape[:1] and np.size(x) <= 3 * found.size
    ]
    found, expected = np.atleast_1d(found, expected)
    return [
        f"{[x.dtype.name for x in arguments[:2]]} {[x[place[0]].tolist() for x in inputs]}: "
        f"{found[place]} for {expected[place]} in {found.dtype}"
        for place in places[:8]
    ]


def test_every_rule_has_cases():
    assert CASES.keys() == RULES.keys()


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_primitive_gives_what_xla_gives(name):
    if name in NEWER and bind(name) is None:
        pytest.skip("This release of JAX has no such primitive.")
    with jax.enable_x64(True):
        cases = [case for dtype in IN_NUMPY for case in CASES[name](dtype) if traced(case)]
        assert any(name in primitives_of(traced(case).jaxpr) for case in cases)

        # Only the cases that NumPy takes are compiled, and all in one go.
        results = [(case, in_numpy(case)) for case in cases]
        cases, found = zip(*[pair for pair in results if pair[1] is not None], strict=True)
        assert len(cases) >= 0.6 * len(results)
        expected = jax.jit(
            lambda arguments: [case[0](*own) for case, own in zip(cases, arguments, strict=True)]
        )([case[1:] for case in cases])

    faults = []
    for case, ours, theirs in zip(cases, found, expected, strict=True):
        for pair in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
            faults += differences(*pair, case[1:], name)
    if faults:
        pytest.fail("\n".join(faults), pytrace=False)


def in_numpy(case):
    """A case's outputs from the interpreter, or None if it is handed over to JAX."""
    function, *arguments = case
    with lsm.options(compile="never"), warnings.catch_warnings(), np.errstate(all="warn"):
        warnings.simplefilter("error", RuntimeWarning)
        try:
            return jax_function(lambda *arguments: function(*arguments))(*arguments)
        except lsm.LsmjaxError:
            return None


@pytest.mark.slow
@pytest.mark.parametrize("dtype", HANDED_OVER, ids=str)
def test_half_precision_and_complex_numbers_are_handed_over(dtype):
    for name in CASES.keys() - {*NEWER, "convert_element_type"}:
        case = next(iter(CASES[name](dtype)), None)
        if case and traced(case) and name in primitives_of(traced(case).jaxpr):
            assert in_numpy(case) is None, name
    values = edges(dtype)
    found, expected = jax_function(jnp.exp)(values), jax.jit(jnp.exp)(values)
    assert found.dtype == dtype and found.tobytes() == np.asarray(expected).tobytes()


def test_narrowing_an_argument_raises_no_warning():
    large = np.array([1e300, 1.0])
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", RuntimeWarning)
        np.testing.assert_array_equal(jax_function(lambda x: 2 * x)(large), [np.inf, 2])
