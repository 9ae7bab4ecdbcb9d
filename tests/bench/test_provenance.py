"""The file beside each log that says what was measured."""

import hashlib
import json
import shutil
from datetime import UTC, datetime, timedelta
from importlib.metadata import version

import numpy as np
import pytest
from helpers import SAMPLES, daemon, described, posix_only, rows_of, surface, toml

import irsctl
from irsctl.bench.redaction import public_address, public_query

SECRET = "hunter2"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, write):
    monkeypatch.chdir(tmp_path)
    write("mine.toml", toml(surface(4, 4)))
    shutil.copy(SAMPLES / "calibration-2.csv", "cal.csv")
    return tmp_path


def beside(log):
    with open(f"{log}.json", encoding="utf-8") as file:  # noqa: PTH123
        return json.load(file)


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


@pytest.mark.parametrize(
    "command", ["sweep --random 5", "find", "track --readings 3", "optimize --budget 40"]
)
def test_every_log_says_what_was_measured(command, cli, folder):
    bench = "--surface mine.toml --calibration cal.csv --no-coupling --instrument sim://"
    source = "" if command.startswith("optimize") else "--source-point -0.3,0,1.5"
    outcome = cli(*f"{command} {bench} {source} --seed 7 --log log.csv".split())
    assert outcome.status == 0, outcome.err
    record = beside("log.csv")
    assert datetime.now(UTC) - datetime.fromisoformat(record["date"]) < timedelta(minutes=5)
    assert (record["version"], record["procedure"]) == (version("irsctl"), command.split()[0])
    assert (record["seed"], record["frequency_hz"], record["simulated"]) == (7, 3e9, True)
    assert record["surface"].items() >= surface(4, 4).items()
    assert record["calibration"]["sha256"] == sha256(folder / "cal.csv")
    assert record["geometry"].get("source_point") == ([-0.3, 0, 1.5] if source else None)
    assert record["instrument"]["address"] == "sim://"


def test_a_sweep_can_be_repeated_from_the_stored_sample(folder):
    stored = json.loads((SAMPLES / "provenance-1.json").read_text("utf-8"))
    keys = {key: value for key, value in stored["surface"].items() if value}
    with irsctl.open("sim://", keys, "cal.csv", frequency_hz=stored["frequency_hz"]) as irs:
        geometry, meter = stored["geometry"], irs.instrument(stored["instrument"]["address"])
        irs.sweep(geometry["targets"], meter, source=geometry["source"], log="again.csv")
    again = beside("again.csv")
    assert again.keys() >= stored.keys()
    for key in ("format", "surface", "calibration", "geometry", "frequency_hz"):
        assert again[key] == stored[key]


def test_the_hash_is_of_the_file_as_it_was_loaded(folder):
    loaded = sha256(folder / "cal.csv")
    with irsctl.open("sim://", "mine.toml", "cal.csv") as irs:
        (folder / "cal.csv").write_text("state,re,im\n0,0.5,0\n1,-1,0\n")
        irs.sweep(random=1, log="old.csv")
        irs.load_calibration("cal.csv")
        irs.sweep(random=1, log="new.csv")
    assert beside("old.csv")["calibration"]["sha256"] == loaded
    assert beside("new.csv")["calibration"]["sha256"] == sha256(folder / "cal.csv")
    assert beside("new.csv")["calibration"]["cell"] == [[0.5, 0], [-1, 0]]


def test_an_assumed_source_is_marked_and_a_codebook_brings_its_own():
    with irsctl.open("sim://", "mine.toml") as irs:
        irs.sweep([0, 10], log="assumed.csv")
        irs.codebook([0, 10], source=(20, 90)).save("book.json")
        irs.sweep("book.json", log="book.csv")
    assert beside("assumed.csv")["geometry"]["source_assumed"]
    geometry = beside("book.csv")["geometry"]
    assert (geometry["source"], geometry["source_assumed"]) == ([20, 90], False)
    assert beside("book.csv")["settings"]["codebook"]["file"] == "book.json"


@posix_only
def test_a_daemons_token_stays_out_and_its_calibration_is_named(cli, folder, monkeypatch):
    monkeypatch.setenv("IRSCTL_TOKEN", SECRET)
    served = "--surface", "mine.toml", "--calibration", "cal.csv"
    with daemon(folder, *served, token=SECRET) as one:
        meter = f"sh -c 'echo -40' --password={SECRET}"
        bench = "--device", one.url, "--measure", meter
        outcome = cli("sweep", "--random", 2, "--log", "a.csv", *bench)
    assert outcome.status == 0, outcome.err
    assert SECRET not in (folder / "a.csv.json").read_text()
    assert beside("a.csv")["calibration"]["sha256"] == sha256(folder / "cal.csv")


def test_a_protocols_texts_and_a_drivers_device_stay_out(cli, folder, write):
    write("board.toml", toml(described(4, 4, set={"send": f"{SECRET} ${{hex}}\n", "expect": "OK"})))
    write("lab.py", "class Board:\n def __init__(self, device): ...\n def set(self, states): ...")
    driver = "--surface", "mine.toml", "--driver", "lab.py:Board", "--device", f"admin:{SECRET}"
    for log, bench in {"a.csv": ("--surface", "board.toml"), "b.csv": driver}.items():
        assert cli("sweep", "--random", 1, "--log", log, *bench).status == 0
        assert SECRET not in (folder / f"{log}.json").read_text()


@pytest.mark.parametrize(
    ("address", "public"),
    [
        (f"socket://user:{SECRET}@lab:23", "socket://lab:23"),
        (f"rfc2217://lab:23?password={SECRET}", "rfc2217://lab:23"),
        (f"http://lab/{SECRET}/v1", "http://lab"),
        (f"http://lab/a@{SECRET}", "http://(withheld)"),
        (f"TCPIP0::user:{SECRET}@lab::hislip0::INSTR", "TCPIP0::lab::hislip0::INSTR"),
        *((one, one) for one in ("COM6", "/dev/ttyUSB0", "usb://0403:6001/A1", "sim://?lag=1")),
    ],
)
def test_an_address_loses_only_what_could_be_a_password(address, public):
    assert public_address(address) == public


def test_a_query_that_unlocks_an_instrument_is_withheld():
    assert SECRET not in public_query(f'SYST:PASS "{SECRET}";:READ?')
    assert public_query("INIT:CONT OFF;:READ?") == "INIT:CONT OFF;:READ?"


def test_no_file_beside_a_log_is_lost(folder):
    (folder / "notes.csv.json").write_text('{"mine": 1}')
    with irsctl.open("sim://", "mine.toml") as irs:
        with pytest.raises(irsctl.InputError, match="another file has that name"):
            irs.sweep(random=1, log="notes.csv")
        for seed in (1, 2):
            irs.sweep(random=1, seed=seed, log="log.csv")
            (folder / "log.csv").rename(f"moved-{seed}.csv")
    assert (folder / "notes.csv.json").read_text() == '{"mine": 1}'
    assert not (folder / "notes.csv").exists()
    assert (beside("log.csv.1")["seed"], beside("log.csv")["seed"]) == (1, 2)


def test_random_patterns_follow_their_seed(cli, folder):
    for log, more in {"a": "4 --seed 7", "b": "9 --seed 7", "c": "4 --seed 8"}.items():
        assert cli(*f"sweep --surface mine.toml --log {log} --random {more}".split()).status == 0
    a, b, c = ([row["states"] for row in rows_of(folder / log)] for log in "abc")
    assert (a == b[:4], a == c) == (True, False)
    # PCG64's stream is fixed, so data sets of this seed stay the same in every release.
    bits = np.random.PCG64(7).random_raw(16) % 2
    assert int(a[0], 16) == int("".join(map(str, bits)), 2)


def test_random_patterns_are_uniform_and_keep_groups_and_stuck_elements():
    with irsctl.open("sim://", surface(2, 3, states=4, groups="columns")) as irs:
        book = np.array(list(irs.codebook(random=2000)))
    assert (book[:, 0] == book[:, 1]).all()
    assert np.bincount(book.ravel()) / book.size == pytest.approx([0.25] * 4, abs=0.02)
    with irsctl.open("sim://", surface(2, 3, stuck=[[0, 1, 1]])) as irs:
        assert {states[0, 1] for states in irs.codebook(random=20)} == {1}
