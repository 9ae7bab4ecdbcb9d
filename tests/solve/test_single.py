import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from oracles import best_by_every_tie, brute_force, db, random_complex, sort_sweep, unit

import irsctl
from irsctl.solve import polygon

# Small Gaussian integers are full of ties, zeros, and repeated, collinear and interior states.
GRID = st.builds(complex, st.integers(-2, 2), st.integers(-2, 2))
ROOTS = st.integers(0, 11).map(lambda i: np.exp(2j * np.pi * i / 12))
ANY = st.builds(lambda r, p: r * np.exp(1j * p), st.floats(1e-6, 10), st.floats(-4, 4))


@pytest.fixture(params=["sorted", "binned"], scope="module")
def _either_path(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(polygon, "_BIN_FROM", 0 if request.param == "binned" else np.inf)
        yield


@st.composite
def problems(draw):
    numbers = draw(st.sampled_from([GRID, ROOTS, ANY, GRID | ROOTS | ANY]))
    n, k = draw(st.integers(1, 6)), draw(st.integers(1, 5))
    shape = draw(st.sampled_from([(k,), (n, k)]))
    return (
        draw(arrays(complex, n, elements=numbers, fill=st.nothing())),
        draw(arrays(complex, shape, elements=numbers, fill=st.nothing())),
        draw(st.just(0) | numbers),
    )


@pytest.mark.usefixtures("_either_path")
class TestAgainstBruteForce:
    @settings(max_examples=400)
    @given(problems())
    def test_kopa_is_optimal_and_consistent(self, problem):
        z, alphabet, direct = problem
        found = irsctl.kopa(z, alphabet, direct)
        table = np.broadcast_to(alphabet, (len(z), alphabet.shape[-1]))
        assert np.array_equal(found.weights, table[np.arange(len(z)), found.states])
        assert found.value == pytest.approx(direct + found.weights @ z, abs=1e-11)
        assert abs(found.value) == pytest.approx(brute_force(z, alphabet, direct), abs=1e-11)

    @pytest.mark.parametrize(
        "alphabet",
        [
            pytest.param([1, -1], id="ideal pair"),
            pytest.param([1, 0], id="absorbing state"),
            pytest.param([0.3j, 0.3j], id="stuck"),
            pytest.param([0, 0, 0], id="dead"),
            pytest.param([1, 1, -1, -1], id="repeated"),
            pytest.param([1, 1 + 1e-16j, 1j, 1j + 1e-16], id="nearly repeated"),
            pytest.param(np.array([-1, 0.2, 1, 0.5]) * np.exp(0.7j) + 0.1, id="collinear"),
            pytest.param([1j, -1j, 0.5j], id="vertical"),
            pytest.param([1, 0.1, 1j, -1 - 1j], id="inside the hull"),
            pytest.param(np.exp(2j * np.pi * np.arange(3) / 3), id="three states"),
        ],
    )
    @pytest.mark.parametrize("step", [0, np.pi, np.pi / 2, 1.0], ids="phase step {:.2f}".format)
    @pytest.mark.parametrize("direct", [0, 2 - 1j])
    def test_degenerate_cases(self, alphabet, step, direct):
        z = np.exp(1j * step * np.arange(7)) * [1, 1, 0, 1, 1, 1, 1]
        value = irsctl.kopa(z, alphabet, direct).value
        assert abs(value) == pytest.approx(brute_force(z, alphabet, direct), abs=1e-12)

    def test_gopa_and_opa_name_their_states(self):
        z, a, b = random_complex(np.random.default_rng(1), 3, 12)
        found = irsctl.gopa(z, a, b, direct=1j)
        assert np.array_equal(found.weights, np.where(found.states, b, a))
        assert abs(found.value) == pytest.approx(brute_force(z, np.c_[a, b], 1j))
        found = irsctl.opa(z)
        assert np.array_equal(found.weights, 1 - 2 * found.states)
        assert abs(found.value) == pytest.approx(brute_force(z, [1, -1]))

    @pytest.mark.parametrize("k", [2, 3, 4])
    def test_rows_of_a_batch_are_solved_alone_whatever_their_scale(self, k):
        rng = np.random.default_rng(k)
        scale = 10.0 ** rng.integers(-60, 60, size=200)
        z, direct = random_complex(rng, 200, 7) * scale[:, None], random_complex(rng, 200) * scale
        alphabet = random_complex(rng, 7, k)
        expected = [brute_force(row, alphabet, d) for row, d in zip(z, direct, strict=True)]
        np.testing.assert_allclose(abs(irsctl.kopa(z, alphabet, direct).value), expected, 1e-12)

    @pytest.mark.parametrize(("n", "k"), [(500, 2), (150, 5), (12, 16)])
    def test_beyond_brute_force_every_trial_direction_agrees(self, n, k):
        rng = np.random.default_rng(n)
        z, alphabet = random_complex(rng, n), random_complex(rng, n, k)
        value = irsctl.kopa(z, alphabet, 3).value
        assert abs(value) == pytest.approx(best_by_every_tie(alphabet * z[:, None], 3), rel=1e-12)


def large_inputs(rng, side):
    x, y = np.indices((side, side)).reshape(2, -1)
    yield random_complex(rng, side * side)
    for u, v in [(0, 0), (0.5, 0), (0.25, 0.5), (1e-4, 0), *rng.uniform(-1, 1, (3, 2))]:
        yield np.exp(1j * np.pi * (u * x + v * y))


@pytest.mark.parametrize("k", [2, 3, 8])
@pytest.mark.parametrize("ideal", [True, False])
def test_binning_equals_the_plain_sort(k, ideal, monkeypatch):
    side = 200
    rng = np.random.default_rng(k)
    alphabet = np.exp(2j * np.pi * np.arange(k) / k)
    if not ideal:
        alphabet = alphabet + 0.1 * random_complex(rng, side * side, k)
    z = np.array([*large_inputs(rng, side)])
    binned = irsctl.kopa(z, alphabet).value
    monkeypatch.setattr(polygon, "_BIN_FROM", np.inf)
    np.testing.assert_allclose(abs(binned), abs(irsctl.kopa(z, alphabet).value), rtol=1e-12)


@pytest.mark.parametrize("n", [2**14, 40_001])
def test_long_rows_match_an_independent_sort(n):
    z, a, b = random_complex(np.random.default_rng(n), 3, n)
    a[::7] = b[::7]
    terms = np.append((a - b) / 2 * z, 5j + (a + b) / 2 @ z)
    found = irsctl.gopa([z, 1j * z], a, b, [5j, -5])
    assert abs(found.value) == pytest.approx([abs(sort_sweep(terms) @ terms)] * 2, rel=1e-12)
    assert np.array_equal(found.weights, np.where(found.states, b, a))


def test_threshold_takes_the_nearest_state():
    rng = np.random.default_rng(0)
    z, alphabet = random_complex(rng, 4, 50), random_complex(rng, 50, 5)
    nearest = np.abs(alphabet - (z.conj() / abs(z))[..., None]).argmin(axis=-1)
    assert np.array_equal(irsctl.threshold(z, alphabet).states, nearest)


def test_the_papers_three_by_three_case():
    u, v, _ = unit(-45, 215) - unit(-30, 35)
    m, n = np.indices((3, 3)).reshape(2, -1)
    corner = np.exp(1j * np.pi * (m * u + n * v)) / 9
    centre = corner * np.exp(-1j * np.pi * (u + v))
    assert db(irsctl.opa(corner).value) == pytest.approx(-2.952, abs=5e-4)
    assert db(irsctl.threshold(corner, [1, -1]).value) == pytest.approx(-3.854, abs=5e-4)
    assert db(irsctl.threshold(centre, [1, -1]).value) == pytest.approx(-2.952, abs=5e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: irsctl.opa([1, np.nan]), r"z\[1\] is \(nan"),
        (lambda: irsctl.opa([]), "n at least 1"),
        (lambda: irsctl.opa(np.ones((2, 2, 2))), r"shape \(2, 2, 2\)"),
        (lambda: irsctl.opa(["x"]), "not an array of numbers"),
        (lambda: irsctl.gopa([1, 2, 3], [1, 2], -1), r"a has shape \(2,\)"),
        (lambda: irsctl.gopa([1, 2], 1, np.inf), "b is .*finite"),
        (lambda: irsctl.kopa([1, 2, 3], np.ones((2, 4))), r"Give \(k,\) or \(3, k\)"),
        (lambda: irsctl.kopa([1, 2], []), "alphabet has shape"),
        (lambda: irsctl.kopa([1, 2], [1, -1], [1, 2]), "direct has shape"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(irsctl.InputError, match=message):
        call()
