"""Naming a wrongly mounted tile, and fitting the same run under the corrected file."""

import re
import tomllib

import numpy as np
import pytest
from helpers import distrusted, toml
from real_bench import ENDS, FLAGS, MISTAKES, OPEN_SOURCE_RIS, PAIR, RealBench, ends_at, mounted

import irsctl


def corrected(described, result):
    """The surface with the lines that the result asks for."""
    tiles = [dict(tile) for tile in described.get("tiles", [{}])]
    for number, lines in re.findall(r"(?m)^tile (\d+).* put (.*)", "\n".join(result.wiring)):
        tiles[int(number)] |= tomllib.loads(lines.replace(" and ", "\n"))
    return described | {"tiles": tiles}


def test_a_real_step_between_tiles_stays_and_accuses_nobody(path):
    bench = RealBench(PAIR, ENDS, seed=3, step_deg=70)
    assert bench.calibrate(path, ENDS).wiring == []
    assert bench.loss_db(path) < 0.2 < 1 < bench.loss_db(None)


@distrusted
@pytest.mark.parametrize("mistake", [*MISTAKES, "swapped"])
@pytest.mark.statistical
def test_a_wrong_tile_is_named_and_the_run_fits_under_the_corrected_file(mistake, path, cli, write):
    tile = 1 if mistake == "inverted" else len(mistake) % 2
    bench = RealBench(PAIR, ENDS, seed=4, shown=mounted(mistake, tile, 2))
    result = bench.calibrate(path, ENDS, coupling=None)
    assert (result.trusted, result.limited_by) == (False, "wiring")
    assert result.wiring[0].startswith(
        f"tile {tile} is {mistake}" if mistake != "swapped" else "tile 0 is swapped"
    )
    mended = corrected(PAIR, result)
    states = np.random.default_rng(0).integers(2, size=(16, 32))
    with irsctl.open("sim://", mended) as irs, irsctl.open("sim://", PAIR) as plain:
        irs.apply(states)
        for ours, theirs in zip(irs._rig.lines, plain._rig.lines, strict=True):
            theirs.tile.outputs = ours.tile.outputs
        assert np.array_equal(bench.shown(plain.read_states()), states)
    file = write("s.toml", toml(mended))
    again = cli(
        "calibration", "measure", "-o", path, "--surface", file, "--no-coupling", "--json"
    ).json
    assert (again["trusted"], again["wiring"], again["warnings"]) == (True, [], [])
    assert bench.loss_db(path, mended) < 0.2


@distrusted
def test_of_two_tiles_with_four_states_the_inverted_one_is_known(path):
    quarters = [{"shape": [8, 8]}, {"shape": [8, 8], "origin": [0, 8]}]
    wall = OPEN_SOURCE_RIS | {"rows": 8, "states": 4, "tiles": quarters}
    bench = RealBench(wall, ends := ends_at(0.7), seed=0, shown=mounted("inverted", 0, 4))
    assert [line[:18] for line in bench.calibrate(path, ends).wiring] == ["tile 0 is inverted"]


def test_states_in_any_order_are_measured_and_not_blamed_on_the_wiring(path):
    described = OPEN_SOURCE_RIS | {"rows": 10, "columns": 10, "states": 4}
    bench = RealBench(described, ENDS, seed=0, cell=np.array([1, -0.8j, -0.6, 0.9j]))
    assert bench.calibrate(path, ENDS).wiring == []
    assert bench.loss_db(path) < 0.3


@distrusted
@pytest.mark.filterwarnings("ignore:.*is finished")
def test_a_run_goes_on_under_a_corrected_mounting_without_repeating_a_reading(path):
    def stop_halfway():
        if bench.readings == 300:
            raise InterruptedError
        return bench()

    with irsctl.open("sim://", OPEN_SOURCE_RIS) as irs:
        bench = irs.instrument("sim://?rotation=180", **ENDS)
        with pytest.raises(InterruptedError):
            irs.calibrate(stop_halfway, path, **ENDS)
    with irsctl.open("sim://", OPEN_SOURCE_RIS | {"tiles": [{"rotation": 180}]}) as irs:
        bench = irs.instrument("sim://", **ENDS)
        for _ in range(2):
            result = irs.calibrate(lambda: bench(), path, **ENDS)
            assert (result.trusted, result.readings - bench.readings) == (True, 300)


def test_swapped_devices_in_the_file_count_as_the_correction(path, cli, write):
    def file_with(*devices):
        tiles = [tile | {"device": name} for tile, name in zip(PAIR["tiles"], devices, strict=True)]
        return "--surface", write("s.toml", toml(PAIR | {"tiles": tiles}))

    measure = "calibration", "measure", "-o", path, "--json"
    staged = "--device", "sim://", "--instrument", "sim://?swapped_with=1"
    assert "swapped" in cli(*measure, *file_with("COM3", "COM4"), *staged, *FLAGS).err
    assert cli(*measure, *file_with("COM4", "COM3")).json["trusted"]
    assert "# tiles: SIM-1 SIM-0" in path.read_text()


@distrusted
def test_a_tile_without_supply_is_named_and_spoils_no_other(path):
    bench = RealBench(PAIR, ENDS, seed=0, shown=lambda grid: grid * (np.arange(32) < 16))
    result = bench.calibrate(path, ENDS)
    assert ("tile 1 does not respond" in result.verdict, result.wiring) == (True, [])
    with irsctl.open("sim://", PAIR, path) as irs:
        assert np.abs(irs.reflections[:, :16]).max() < 1.2
    assert {(r, c) for r in range(16) for c in range(16, 32)} <= set(
        map(tuple, result.suspected_dead)
    )
