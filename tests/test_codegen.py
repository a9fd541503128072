"""Generated C against XLA, one kind of operation at a time, on ordinary and hostile numbers."""

import contextlib
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from cbfjax._codegen import Unsupported, c_body, check_fit, load, stored_type
from cbfjax._kernel.generated import known_among
from cbfjax._kernel.primitive import bind

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler")
STRICT = "-std=c99 -pedantic -Wall -Wextra -Werror -O1"
SANITISED = "-fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
ODD = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1e30, -1.0, 1.0, 0.5]


def hostile(dtype="float64"):
    rng = np.random.default_rng(0)
    xs = rng.normal(size=(203, 26))
    odd = rng.random(xs.shape) < rng.random((len(xs), 1)) ** 4
    return np.where(odd, rng.choice(ODD, xs.shape), xs).astype(dtype)


def as_kernel(function):
    """It takes the place of a filter, whatever its operations are."""

    def call(*args):
        jaxpr = jax.make_jaxpr(function)(*args)
        return bind(jaxpr.jaxpr, *jaxpr.consts, *args, known=known_among(jaxpr.consts))

    return call


def in_a_batch(batched, *args):
    lowered = jax.jit(batched).lower(*args)
    assert "custom_call @cbfjax_" in lowered.as_text()
    return lowered.compile()(*args)


def through_c(function, xs, folder):
    """Each result for each row of `xs`, from a program under the sanitisers."""
    jaxpr = jax.make_jaxpr(function)(xs[0])
    names = [f"y{k}" for k in range(len(jaxpr.out_avals))]
    body, pairs = c_body(jaxpr, ["x"], names, True), list(zip(names, jaxpr.out_avals, strict=True))
    lines = [
        "#include <math.h>\n#include <stdio.h>\nint main(void) {\nint overran = 0;",
        f"{stored_type(xs.dtype)} x[{xs[0].size}];",
        *(f"{stored_type(aval.dtype)} {name}[{aval.size}];" for name, aval in pairs),
        "while (fread(x, sizeof x, 1, stdin)) {",
        body.text,
        *(f"fwrite({name}, sizeof {name}, 1, stdout);" for name in names),
        "}\nreturn overran;\n}\n",
    ]
    (folder / "a.c").write_text("\n".join(lines))
    command = ["cc", *STRICT.split(), *SANITISED.split(), "-O0", "a.c", "-lm", "-o", "a"]
    subprocess.run(command, cwd=folder, check=True)
    done = subprocess.run(folder / "a", input=xs.tobytes(), stdout=subprocess.PIPE, check=True)
    rows = np.frombuffer(done.stdout, [(name, aval.dtype, aval.shape) for name, aval in pairs])
    return [rows[name] for name in names]


def elementwise(x):
    names = """abs acos asin asinh atan cbrt ceil cos cosh erf erfc exp exp2 expm1 floor is_finite
        log log1p logistic neg round rsqrt sign sin sinh sqrt square tan tanh"""
    a, b = x[:4], x[4:8]
    return [
        *(getattr(lax, name)(a) for name in names.split()),
        *(jnp.arctan2(a, b), a**b, a**-3, a % b, jnp.round(a), 0 * a, lax.clamp(-1.0, a, 0.5)),
        *(jnp.maximum(a, b), jnp.minimum(a, b), jnp.maximum(a, 0.5), jnp.minimum(-1, a)),
        *((a > b) ^ (a >= 0), (a == b) | ~(a != 1), jnp.maximum(a, -jnp.inf), a - a),
    ]


def integers(x):
    a, b = (3 * x[:4]).astype(jnp.int32), (3 * x[4:8]).astype(jnp.int32)
    shifts = lax.shift_left, lax.shift_right_arithmetic, lax.shift_right_logical
    return [
        *(a + b, a * b, -a, abs(a), a // b, a % b, lax.div(a, b), jnp.sign(a), ~a & b),
        *(shift(a, b) for shift in shifts),
        *(x.astype(jnp.uint8), x.astype(jnp.int64), lax.bitcast_convert_type(a, jnp.uint32)),
    ]


def indexing(x):
    at, table = (6 * x[:3]).astype(jnp.int32), x.reshape(13, 2)
    return [
        *(x[at], x.at[at].get(mode="fill"), table[at, 1], table.T[:, at], jnp.arange(40.0)[at]),
        *(x[(9 * x).astype(jnp.int32)], x[::-3], jnp.roll(x, at[0]), jnp.tile(table, (2, 2))),
        *(x.at[at].add(x[:3]), x.at[at[0]].set(7), x.at[np.array([1, 1, 4])].max(x[:3])),
        *(x.at[at[0]].apply(lambda _: 3.0), x.at[np.array([1, 4])].apply(lambda old: old)),
        lax.dynamic_slice(table, (at[0], at[1]), (3, 1)),
        lax.dynamic_update_slice(table, table[:2, :1], (at[0], at[1])),
        lax.pad(table, 9.0, [(-1, 2, 1), (1, 0, 0)]),
        jnp.take_along_axis(table, (table[:, :1] > 0).astype(int), 1),
    ]


def reductions(x):
    table = x.reshape(13, 2)
    return [
        *(x.max(), table.min(0), table.max(1), x[:3].prod(), (x > 0).all(), (table > 1).any(0)),
        *(x.argmax(), table.argmin(1), jnp.cumsum(x[:3]), lax.cummax(x, reverse=True)),
        *(jnp.sort(x), jnp.argsort(table, 0)),
        jnp.einsum("ij,ik->jk", *[jnp.tanh(table)] * 2),
    ]


def empty_reductions(x):
    none, whole = x[:0], x[:0].astype(jnp.int32)
    return [
        *(none.min(initial=9.0), none.max(initial=-9.0), none.sum(), none.prod()),
        *(whole.min(initial=9), whole.max(initial=-9), jnp.bitwise_and.reduce(whole)),
        *((none > 0).all(), (none > 0).any(), x.reshape(13, 2)[:, :0].min(1, initial=np.inf)),
    ]


def linear_algebra(x):
    a = jnp.tanh(jnp.nan_to_num(x[:9])).reshape(3, 3) + 4 * jnp.eye(3)[::-1]
    factor = jnp.linalg.cholesky(a @ a.T)
    return [
        *(jnp.linalg.solve(a, a[0]), jnp.linalg.inv(a), jnp.linalg.det(a), factor),
        jax.scipy.linalg.cho_solve((factor, True), a[1]),
        *lax.top_k(a.ravel(), 3),
    ]


def control(x):
    def halved(v):
        return lax.while_loop(lambda s: (s[0] > 0.1) & (s[1] < 9), halve, (v, 0))

    def halve(state):
        return state[0] / 2, state[1] + 1

    def swap(pair, item):
        return (pair[1], jnp.tanh(pair[0]) + item), pair[0]

    return [
        *halved(x[0]),
        *jax.vmap(halved)(x),
        *jax.tree.leaves(lax.scan(swap, (x[:2], x[2:4]), x.reshape(13, 2), reverse=True)),
        lax.switch((2 * x[0]).astype(int), [jnp.sin, jnp.negative, lambda v: v[::-1]], x),
        lax.fori_loop(0, 20, lambda k, v: lax.cond(v[k] > 0, lambda: v[::-1], lambda: v + 1), x),
        jax.grad(lambda v: jnp.sum(jax.nn.relu(v) * jax.checkpoint(jnp.cos)(v)))(x[:3]),
    ]


def draws(x):
    first, *rest = jax.random.split(jax.random.key((1e3 * x[0]).astype(jnp.int32)), 3)
    key = lax.fori_loop(0, 9, lambda k, key: jax.random.fold_in(key, k), first)
    return [
        *(jax.random.uniform(key, (9,)), jax.random.normal(rest[0], (2,))),
        jax.vmap(lambda own: jax.random.bits(own, (2,), "uint32"))(jax.random.split(rest[1])),
        jax.random.key_data(jax.random.fold_in(jax.random.key(7), jnp.sum(x > 0))),
        lax.erf_inv(jnp.r_[x[:2], 1e-9 * x[2]]),
    ]


SLOW = [pytest.param(one, marks=pytest.mark.slow) for one in (reductions, linear_algebra, draws)]


@pytest.mark.parametrize(
    "function", [elementwise, integers, indexing, empty_reductions, control, *SLOW]
)
def test_c_gives_xlas_results(function, tmp_path):
    expected = jax.jit(lambda xs: lax.map(function, xs))(xs := hostile())
    for got in through_c(function, xs, tmp_path), in_a_batch(jax.vmap(as_kernel(function)), xs):
        for k, pair in enumerate(zip(got, expected, strict=True)):
            np.testing.assert_allclose(*pair, rtol=1e-12, atol=1e-13, err_msg=f"result {k}")


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_sines_in_lanes_are_as_good_as_the_librarys(dtype):
    rng = np.random.default_rng(0)
    spread = rng.normal(size=50_000) * 10 ** rng.uniform(-9, 9, 50_000)
    xs = np.concatenate([spread, np.arange(-500, 500) * np.pi / 2]).astype(dtype)
    got = in_a_batch(jax.vmap(as_kernel(lambda x: [jnp.sin(x), jnp.cos(x)])), xs)
    for ours, function in zip(got, (np.sin, np.cos), strict=True):
        np.testing.assert_allclose(ours, function(xs.astype(float)), rtol=2 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("lanes", "dtype"), [("widest", "float32"), ("narrow", "float32"), (None, "float64")]
)
def test_nested_vmaps_of_some_operands(lanes, dtype, monkeypatch):
    def function(a, b, flag, shared):
        return [*control(jnp.where(flag, a, b * shared))[:3], a > b]

    def nested(one):
        return jax.vmap(
            jax.vmap(jax.vmap(one, (0, None, 0, None)), (None, 0, 0, None)), (0, 0, None, None)
        )

    if not lanes:
        monkeypatch.setattr("cbfjax._kernel.generated.has_avx2", lambda: False)
    if lanes == "narrow":
        monkeypatch.setattr("cbfjax._codegen.source.vector_widths", lambda: (32,))
    xs = hostile(dtype)
    args = xs[:15].reshape(3, 5, -1), xs[15:36].reshape(3, 7, -1), xs[:7, :5] > 0, xs[50]
    pairs = zip(
        in_a_batch(nested(as_kernel(function)), *args), nested(function)(*args), strict=True
    )
    for pair in pairs:
        np.testing.assert_allclose(*pair, rtol=1e-6)


def test_an_exported_jax_program_holds_none_of_our_code():
    batched = jax.jit(jax.vmap(as_kernel(lambda x: [x + 1])))
    assert "custom_call @cbfjax_" not in jax.export.export(batched)(hostile()).mlir_module()


def test_the_cache_is_used_only_if_it_is_private_and_whole(tmp_path, monkeypatch):
    def answer():
        return load("int answer(void) { return 42; }").answer()

    tmp_path.chmod(0o700)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert answer() == 42
    [kept] = (folder := tmp_path / "cbfjax/c").iterdir()
    first, data = kept.stat().st_ino, kept.read_bytes()
    assert answer() == 42 and kept.stat().st_ino == first and not folder.stat().st_mode & 0o077
    kept.unlink()
    kept.write_bytes(data[:900])
    assert answer() == 42 and kept.stat().st_size == len(data)
    for shared in folder, tmp_path:
        kept.unlink(missing_ok=True)
        shared.chmod(0o777)
        assert answer() == 42 and not list(folder.iterdir())
        shared.chmod(0o700)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_constants_keep_their_digits_under_any_print_options(dtype, tmp_path):
    table = (np.pi ** np.arange(-40.0, 40.0, 7.0)).astype(dtype)
    with np.printoptions(legacy="1.13", precision=2):
        [got] = through_c(lambda x: [x * table], np.ones((1, 1), dtype), tmp_path)
    np.testing.assert_array_equal(got[0], table)


def test_a_search_in_a_table(tmp_path):
    table, xs = np.arange(-3, 3, 0.1), hostile()[:, :2]
    [got] = through_c(lambda x: [jnp.searchsorted(table, x)], xs, tmp_path)
    np.testing.assert_array_equal(got, np.searchsorted(table, xs))


def test_a_loop_that_would_never_end_is_cut_short_and_reported(tmp_path):
    def endless(x):
        return [lax.while_loop(lambda v: v != 0, lambda v: v / 1e100, x[0])]

    assert through_c(endless, np.ones((1, 1)), tmp_path) == [0]
    with pytest.raises(subprocess.CalledProcessError) as error:
        through_c(endless, np.full((1, 1), np.nan), tmp_path)
    assert error.value.returncode == 1


def test_what_has_no_form_in_c_is_named():
    def talkative(x):
        jax.debug.print("{}", x)
        return x

    for function, message in [
        (lambda x: jnp.linalg.eigh(x)[0], "the operation eigh .* at .*test_codegen.py"),
        (lambda x: abs(x * 1j), "no type for complex128"),
        (talkative, "debug_"),
    ]:
        with pytest.raises(Unsupported, match=message):
            c_body(jax.make_jaxpr(function)(jnp.eye(2)), ["x"], ["y"])


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a thread's stack is fixed")
@pytest.mark.parametrize(("limit", "fits"), [(2**23, True), (2**21, False), (-1, False)])
def test_code_takes_at_most_half_of_a_threads_stack(limit, fits, monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda _: (limit, limit))
    body = c_body(jax.make_jaxpr(jnp.sin)(1.0), ["x"], ["y"])._replace(stack=2**21)
    with contextlib.nullcontext() if fits else pytest.raises(Unsupported, match="bytes of stack"):
        check_fit(body)
