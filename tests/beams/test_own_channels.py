"""Steering by a user's own channels, against brute force. All channels are synthetic."""

import itertools
import json

import numpy as np
import pytest
from coupled_surface import Coupled
from helpers import real_file, surface, toml
from oracles import LIGHT, all_sums, best_by_every_tie, db, positions, random_complex, steering
from scipy import sparse
from scipy.io import savemat

import irsctl

KINDS = [
    {},
    {"states": 3},
    {"groups": "1x2", "states": 4},
    {"stuck": [[0, 1, 1]], "dead": [[1, 3]]},
    {"absent": [[0, 0], [1, 2]], "groups": "columns", "states": 4},
    {"protocol": "native", "transmissive": True},
]


class Small:
    """A calibrated 2x4 surface, with every pattern that it can hold."""

    def __init__(self, seed, keys):
        self.rng, count = np.random.default_rng(seed), keys.get("states", 2)
        self.cells = np.exp(2j * np.pi * self.rng.random((2, 4, count)))
        self.cells *= self.rng.uniform(0.4, 1, self.cells.shape)
        self.irs = irsctl.open("sim://", surface(2, 4, **keys), self.cells.copy())
        for row, column in [*keys.get("dead", ()), *keys.get("absent", ())]:
            self.cells[row, column] = 0
        for row, column, state in keys.get("stuck", ()):
            self.cells[row, column] = self.cells[row, column, state]
        lines = {"1x2": np.arange(8) // 2, "columns": np.arange(8) % 4}
        self.line_of = lines.get(keys.get("groups"), np.arange(8))

    def every_field(self, h, direct):
        """(receivers, patterns)."""
        terms = self.cells.reshape(8, -1) * h.reshape(-1, 8, 1)
        by_line = [terms[:, self.line_of == line].sum(axis=1) for line in set(self.line_of)]
        pairs = zip(np.stack(by_line, axis=1), np.atleast_1d(direct), strict=True)
        return np.array([all_sums(*pair) for pair in pairs])

    def held_field(self, h, direct):
        held = np.take_along_axis(self.cells, self.irs.read_states()[..., None], axis=2)[..., 0]
        return np.abs((held * h).sum(axis=(-2, -1)) + direct)


@pytest.mark.parametrize("keys", KINDS, ids=str)
@pytest.mark.parametrize("scale", [1, 1e-20])
def test_one_receiver_gets_the_best_of_all_patterns(keys, scale):
    for seed, strength in enumerate([0, 0.5, 3, 300]):
        small = Small(seed, keys)
        h, direct = scale * random_complex(small.rng, 2, 4), random_complex(small.rng)
        direct *= scale * strength
        beam = small.irs.steer(channels=h, direct=direct)
        best_db = db(small.every_field(h, direct)).max()
        assert beam.gain_db == pytest.approx(best_db, abs=1e-9)
        assert db(small.held_field(h, direct)) == pytest.approx(best_db, abs=1e-9)
        assert beam.gap_db == 0
        assert beam.threshold_gain_db <= beam.gain_db + 1e-9


@pytest.mark.parametrize("keys", KINDS, ids=str)
@pytest.mark.parametrize("receivers", [2, 3])
def test_several_receivers_get_the_best_weighted_sum_or_the_best_weakest(keys, receivers):
    small = Small(receivers, keys)
    h, direct = 1e-7 * random_complex(small.rng, receivers, 2, 4), random_complex(small.rng, 3)
    direct, weights = 2e-7 * direct[:receivers], np.array([1, 2, 0.7][:receivers])
    every = np.abs(small.every_field(h, direct))
    beam = small.irs.steer(channels=h, direct=direct, weights=weights)
    assert db(held := small.held_field(h, direct)) == pytest.approx(beam.gains_db)
    assert weights @ held / (weights @ every).max() == pytest.approx(1)
    assert 0 <= beam.gap_db < 1e-3
    beam = small.irs.steer(channels=h, direct=direct, weights=weights, fair=True)
    weakest = (small.held_field(h, direct) / weights).min()
    assert weakest / (every.T / weights).min(axis=1).max() == pytest.approx(1)
    assert (beam.gap_db, beam.worst_gain_db) == (None, min(beam.gains_db))


def test_a_direct_path_keeps_an_open_source_ris_nearly_all_off():
    """Without one, that pattern ties with its inverse, which the real board prefers."""
    with irsctl.open("sim://", "open-source-ris") as irs:
        h = np.full((16, 16), 1 + 0j)
        assert irs.solve(channels=h).states.all()
        assert not irs.solve(channels=h, direct=5).states.any()


@pytest.mark.parametrize("keys", [{}, {"absent": [[0, 2]]}], ids=str)
def test_coupling_applies_to_two_legs_and_is_left_out_of_their_product(tmp_path, keys):
    truth, rng = Coupled(tmp_path / "coupled.csv", 2, 4, **keys), np.random.default_rng(3)
    to_elements, from_elements = 1e-4 * random_complex(rng, 2, 4), random_complex(rng, 2, 2, 4)
    to_elements[1, 1], direct = 0, 2e-4 * random_complex(rng, 2)  # one element is in a shadow

    def fields(states):
        return np.abs(truth.between(states, to_elements, from_elements.reshape(2, 8)) + direct)

    every = np.array([fields(states) for states in itertools.product((0, 1), repeat=8)])
    one = truth.irs.solve(channels=(to_elements, from_elements[0]), direct=direct[0])
    assert one.gain_db == pytest.approx(db(every[:, 0].max()), abs=1e-4)
    assert one.gap_db is None
    both = truth.irs.solve(channels=(to_elements, from_elements), direct=direct)
    assert both.gains_db == pytest.approx(db(fields(both.states)), abs=1e-4)
    assert fields(both.states).sum() == pytest.approx(every.sum(axis=1).max())
    fair = truth.irs.solve(channels=(to_elements, from_elements), direct=direct, fair=True)
    assert fair.worst_gain_db == pytest.approx(db(every.min(axis=1).max()), abs=1e-4)
    with pytest.warns(irsctl.IrsWarning, match="coupling is left out"):
        product = truth.irs.solve(channels=to_elements * from_elements[0], direct=direct[0])
    terms = truth.reflections * (to_elements * from_elements[0]).reshape(8, 1)
    assert product.gain_db == pytest.approx(db(all_sums(terms, direct[0])).max())


@pytest.fixture
def irs():
    with irsctl.open("sim://", surface(3, 5, states=4)) as opened:
        yield opened


H = random_complex(np.random.default_rng(0), 3, 5)


def test_positions_and_a_requests_channels_are_those_of_the_closed_form():
    with irsctl.open("sim://", surface(3, 5, lattice="triangular")) as irs:
        places = positions(3, 5, [0.05, 0.05], triangular=True)
        assert irs.positions_m == pytest.approx(places.reshape(3, 5, 3))
        beam = irs.solve(to=(30, 40), source=(-20, 0))
        assert beam.channels.ravel() == pytest.approx(steering(places, 3e9, (-20, 0), (30, 40)))
        assert irs.solve(channels=beam.channels).gain_db == pytest.approx(beam.gain_db)
        assert irs.solve(to=[(30, 0), (0, 0), (10, 9)]).channels.shape == (3, 3, 5)
        assert irs.solve(channels=1e-5 * H).channels == pytest.approx(1e-5 * H)


def test_a_beam_from_channels_has_no_figure_that_needs_a_geometry(irs):
    beam = irs.solve(channels=H)
    assert [beam.rcs_dbsm, beam.path_gain_db, beam.sidelobe_db, beam.ripple_db] == [None] * 4
    assert beam.grating_lobes == beam.nulls == beam.warnings == []
    for call in (beam.pattern, lambda: beam.received_dbm(0)):
        with pytest.raises(irsctl.InputError, match="no geometry"):
            call()
    book = irs.codebook([beam])
    assert (book[0] == beam.states).all()
    assert (book.directions, book.gains_db) == ([None], [None])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"channels": H.T}, r"shape is \(5, 3\).*rows come before columns"),
        ({"channels": H.ravel()}, "down the columns"),
        ({"channels": H[0]}, r"shape is \(5,\)"),
        ({"channels": np.dstack([H, H])}, "receivers on the first axis"),
        ({"channels": H[None, None]}, r"shape is \(1, 1, 3, 5\)"),
        ({"channels": np.zeros((0, 3, 5))}, r"shape is \(0, 3, 5\)"),
        ({"channels": np.stack([H] * 33)}, "limit is 32"),
        ({"channels": (H, H[:2])}, "from_elements: the shape"),
        ({"channels": (np.stack([H, H]), H)}, "2 transmitters"),
        ({"channels": (H, H), "weights": [1, 2]}, "np.stack"),
        ({"channels": np.stack([H, 0 * H])}, "every value is 0 for receiver 1"),
        ({"channels": np.where(np.eye(3, 5, 3), np.nan, H)}, r"value at \[0, 3\]"),
        ({"channels": np.ma.masked_array(H, np.eye(3, 5, 3))}, r"value at \[0, 3\]"),
        ({"channels": (H * np.eye(3, 5), H * np.eye(3, 5, 1))}, "product: every value is 0"),
        ({"channels": [[1j, 2], [3]]}, "differ in length"),
        ({"channels": H.real > 0}, "complex numbers"),
        ({"channels": {"re": H.real, "im": H.imag[0]}}, "but im has"),
        ({"channels": {"to_elements": H}}, "from_elements"),
        ({"channels": H, "direct": [1, 2]}, "direct: the shape"),
        ({"channels": H, "direct": np.inf}, "direct: the value is inf"),
        ({"channels": H, "to": 0}, "to: it applies only"),
        ({"channels": H, "source": (0, 0)}, "source: it applies only"),
        ({"channels": H, "low_sidelobes": True}, "low_sidelobes: it applies only"),
        ({"to": 30, "direct": 1}, "direct: it needs channels"),
        ({"channels": H, "direct": 1, "measure": lambda: -40}, "direct=0"),
        ({"channels": np.stack([H, H]), "measure": lambda: -40}, "one plain beam"),
    ],
)
def test_a_bad_request_is_refused_and_changes_nothing(irs, keys, message):
    with pytest.raises(irsctl.InputError, match=message):
        irs.steer(**keys)
    assert not irs.read_states().any()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"channels": [H, H]}, "taken as two receivers"),
        ({"channels": (H, H), "fair": True}, "taken as the two legs"),
        ({"channels": np.angle(H)}, "real numbers"),
    ],
)
def test_a_likely_mistake_gets_a_warning(irs, keys, message):
    with pytest.warns(irsctl.IrsWarning, match=message):
        irs.solve(**keys)


def test_readings_align_channels_whose_direct_path_is_unknown(irs):
    direct = 12 * np.exp(2j)

    def field():
        return direct + (1j ** irs.read_states() * H).sum()

    irs.steer(channels=H * np.exp(1j), measure=field)
    best = best_by_every_tie(H.reshape(-1, 1) * 1j ** np.arange(4), direct)
    assert db(best / field()) < 0.1


def test_a_set_ups_source_does_not_get_in_the_way(write, cli, tmp_path, monkeypatch):
    write("mine.toml", toml(surface(3, 5)))
    path = write("irsctl.toml", 'surface = "mine.toml"\ndevice = "sim://"\nsource = [10, 0]\n')
    np.save(tmp_path / "h.npy", H)
    monkeypatch.chdir(tmp_path)
    with irsctl.open(setup=path) as irs:
        expected = irs.steer(channels=H, direct=1 - 2j)
    answer = cli("steer", "--channels", "h.npy", "--direct", "1 - 2i", "--json").json
    assert (answer["states"], answer["gain_db"]) == (expected.states.tolist(), expected.gain_db)
    assert not answer.keys() & {"rcs_dbsm", "source", "to_azel", "grating_lobes", "path_gain_db"}
    assert "cascaded, without a direct path" in cli("steer", "--channels", "h.npy").out
    assert "no pattern" in cli("steer", "--channels", "h.npy", "--plot", "beam.png").err


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_files_give_what_their_arrays_do(irs, tmp_path, suffix):
    def saved(**arrays):
        path = tmp_path / f"link{suffix}"
        np.savez(path, **arrays) if suffix == ".npz" else savemat(path, arrays)
        return path

    def gains_db(**keys):
        return irs.solve(**keys).gains_db

    two, direct = np.stack([H, H[::-1]]), np.array([3j, -2])
    assert gains_db(channels=saved(H=H, note=np.arange(3.0))) == gains_db(channels=H)
    path = saved(to_elements=H.conj(), from_elements=two, direct=direct, frequency_hz=3e9)
    expected = gains_db(channels=two * H.conj(), direct=direct)
    assert gains_db(channels=path) == pytest.approx(expected)
    assert gains_db(channels=two * H.conj(), direct=path) == pytest.approx(expected)
    assert gains_db(channels=path, direct=0) == pytest.approx(gains_db(channels=two * H.conj()))
    for more, message in [
        ({"h_d": 1j}, "h_d is not used"),
        ({"frequency_hz": 3.5e9}, "for 3.5 GHz"),
        ({"pitch_m": 0.03}, "pitch of 0.03"),
    ]:
        with pytest.warns(irsctl.IrsWarning, match=message):
            irs.solve(channels=saved(channels=H, **more))
    for arrays, message in [
        ({"g": H, "h": H}, "it has g, h. Name"),
        ({"mask": np.ones((3, 5)), "h": H[:2]}, r"shape is \(2, 5\)"),
        ({"channels": H, "direct": np.zeros(0)}, "direct is empty"),
        ({"to_elements": H}, "not the other leg"),
        ({"channels": two, "frequency_hz": [3e9, 4e9]}, "2 frequencies"),
        ({"channels": H.reshape(-1, 1)}, "down the columns"),
    ]:
        with pytest.raises(irsctl.InputError, match=message):
            irs.solve(channels=saved(**arrays))


def test_a_matlab_workspace_loses_no_direct_path(irs, tmp_path):
    path, expected = tmp_path / "workspace.mat", irs.solve(channels=H, direct=2.0).gain_db
    savemat(path, {"link": {"Channels": H, "direct": 2.0}, "N": 15, "n": 3})
    assert irs.solve(channels=path).gain_db == expected
    receivers = np.zeros(2, [("channels", object), ("direct", object), ("frequency_hz", object)])
    receivers[0], receivers[1] = (H, 2.0, 3e9), (H, 2.0, 3e9)
    savemat(path, {"rx": receivers})
    assert irs.solve(channels=path).gains_db == pytest.approx([expected] * 2)
    receivers[1]["direct"] = np.zeros(0)
    for arrays in ({"rx": receivers}, {"channels": H, "direct": sparse.csc_array([[2.0]])}):
        savemat(path, arrays)
        with pytest.raises(irsctl.InputError, match="direct is empty, sparse or of unequal sizes"):
            irs.solve(channels=path)


def test_a_cube_from_matlab_may_have_its_receivers_last(tmp_path):
    savemat(tmp_path / "cube.mat", {"h": np.stack([H[:2, :2]] * 2, axis=2)})
    with irsctl.open("sim://", surface(2, 2)) as irs, pytest.warns(match="permute"):
        irs.solve(channels=tmp_path / "cube.mat")


def test_a_row_of_elements_takes_any_vector_and_an_absent_element_any_value():
    h = np.r_[np.nan, H[0]]
    with irsctl.open("sim://", surface(1, 6, absent=[[0, 0]])) as irs:
        for channels in (h, h[None], h[:, None], (h, np.ones(6))):
            gain_db = irs.solve(channels=channels).gain_db
            assert gain_db == pytest.approx(db(all_sums(H[0, :, None] * [1, -1])).max())


def test_a_file_of_another_kind_is_refused(irs, write):
    with pytest.raises(irsctl.InputError, match=r"from \.npz, \.npy and \.mat"):
        irs.solve(channels=write("h.json", json.dumps(H.real.tolist())))


def test_the_ray_traced_street_gets_its_optimum_which_beats_any_plain_beam():
    path = real_file("channels/street_canyon.npz")
    traced = np.load(path)
    h = traced["to_elements"].astype(complex) * traced["from_elements"]
    terms, direct = h.reshape(-1, 1) * [1, -1], complex(traced["direct"])
    with irsctl.open("sim://", surface(16, 16, frequency_hz=5.5e9, pitch_m=LIGHT / 11e9)) as irs:
        beam = irs.steer(channels=path)
        assert beam.gain_db == pytest.approx(db(best_by_every_tie(terms, direct)), abs=1e-9)
        assert db(direct + (h * (1 - 2 * irs.read_states())).sum()) == pytest.approx(beam.gain_db)
        alone = irs.solve(channels=(traced["to_elements"], traced["from_elements"]))
        assert alone.gain_db == pytest.approx(db(best_by_every_tie(terms)), abs=1e-9)
        book = irs.codebook(to_azel=itertools.product(range(-80, 81, 4), repeat=2))
        assert db((h * (1 - 2 * book.states)).sum(axis=(1, 2))).max() < alone.gain_db
