"""The daemon on loopback, with a simulated tile: its latency, idle and solving, and 16 clients."""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.client import HTTPConnection
from pathlib import Path

import numpy as np

import irsctl

CLIENTS, COMMANDS = 16, 10_000


@contextmanager
def running(*arguments: str) -> Iterator[tuple[str, int]]:
    """Yields the address that the command prints, and its process id."""
    command = [sys.executable, "-m", "irsctl", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            yield process.stdout.readline().decode().strip(), process.pid
        finally:
            process.terminate()


def call(connection: HTTPConnection, path: str, body: dict | None = None) -> tuple[int, bytes]:
    data = None if body is None else json.dumps(body).encode()
    connection.request("POST" if data else "GET", path, data, {"Content-Type": "application/json"})
    response = connection.getresponse()
    return response.status, response.read()


def resident_mb(pid: int) -> float:
    return round(int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * 4096 / 1e6, 1)


def requests(seed: int, count: int) -> list[dict]:
    angles = np.random.default_rng(seed).uniform([-60, 0, -45, 0], [60, 180, 45, 180], (count, 4))
    return [{"to": [row[:2]], "source": row[2:]} for row in angles.tolist()]


def latency(folder: str) -> None:
    with running("serve", "--port=0", f"--state={folder}/latency") as (url, _):
        connection, times = HTTPConnection(url.removeprefix("http://"), timeout=30), []
        for request in requests(0, 3000):
            start = time.perf_counter()
            assert call(connection, "/v1/health")[0] == 200
            middle = time.perf_counter()
            assert call(connection, "/v1/steer", request)[0] == 200
            times.append([middle - start, time.perf_counter() - middle])
    for name, (health, steer) in zip(
        ("median", "99th"), np.percentile(times, [50, 99], axis=0), strict=True
    ):
        print(
            f"{name}: health {health * 1e3:.2f} ms, steer {steer * 1e3:.2f} ms, "
            f"ratio {steer / health:.2f}"
        )


def solving(folder: str) -> None:
    """One client's plain steers, with and without another's slow codebook, in alternate rounds."""
    codebook = json.dumps({"directions": list(range(50)), "low_sidelobes": True})

    def steer_times(seed: int) -> list[float]:
        times = []
        for request in requests(seed, 300):
            start = time.perf_counter()
            assert call(connection, "/v1/steer", request)[0] == 200
            times.append(time.perf_counter() - start)
        return times

    def wait_until_queued(count: int) -> None:
        deadline = time.perf_counter() + 10
        while json.loads(call(connection, "/v1/health")[1])["queued"] != count:
            assert time.perf_counter() < deadline, f"the queue never held {count} command(s)"

    idle, busy = [], []
    with running("serve", "--port=0", f"--state={folder}/solving") as (url, _):
        connection, other = (HTTPConnection(url.removeprefix("http://"), timeout=30) for _ in "ab")
        for seed in range(3):
            idle += steer_times(seed)
            other.request("POST", "/v1/codebook", codebook, {"Content-Type": "application/json"})
            wait_until_queued(1)
            time.sleep(2)  # until the solver process has started, and is searching
            busy += steer_times(seed)
            wait_until_queued(1)  # the codebook was being solved throughout
            other.close()
            wait_until_queued(0)
    for name, percentile in (("median", 50), ("99th", 99)):
        usual, during = np.percentile([idle, busy], percentile, axis=1)
        print(
            f"{name}: steer {usual * 1e3:.2f} ms, during a codebook {during * 1e3:.2f} ms, "
            f"ratio {during / usual:.2f}"
        )


def load(folder: str) -> None:
    irs = irsctl.open("sim://")

    def client(seed: int) -> list[tuple[str, int, list | None]]:
        connection, outcomes = HTTPConnection(url.removeprefix("http://"), timeout=90), []
        for request in requests(seed, COMMANDS // CLIENTS // 5):
            status, data = call(connection, "/v1/steer", request)
            answer = json.loads(data)
            right = status == 200 and answer["states"] == irs.solve(**request).states.tolist()
            verdict = "right" if right else "refused" if status in (429, 503) else "WRONG"
            outcomes.append((verdict, answer.get("version", 0), answer.get("states")))
        return outcomes

    verdicts, memory_mb, last = Counter(), [], ("", 0, None)
    with running("simulate") as (tile, _):
        with running("serve", "--port=0", f"--device={tile}", f"--state={folder}/load") as (
            url,
            pid,
        ):
            for fifth in range(5):
                with ThreadPoolExecutor(CLIENTS) as pool:
                    for outcomes in pool.map(client, range(fifth * CLIENTS, (fifth + 1) * CLIENTS)):
                        verdicts.update(outcome[0] for outcome in outcomes)
                        last = max(last, *outcomes, key=lambda outcome: outcome[1])
                memory_mb.append(resident_mb(pid))
        with irsctl.open(tile) as direct:
            holds = direct.read_states().tolist() == last[2]
    print(f"{dict(verdicts)}; the tile holds the last confirmed states: {holds}")
    print(f"The daemon's memory after each fifth: {memory_mb} MB")


def level_db(states: object) -> float:
    """A receiver of the 30x30 demo surface."""
    wave = np.exp(1j * np.add.outer(0.4 * np.arange(30), 1.1 * np.arange(30)))
    return float(20 * np.log10(abs(np.sum(wave * (1 - 2 * np.asarray(states)))) + 1e-3))


def fed(connection: HTTPConnection, request: dict, times: list[float]) -> dict:
    """Runs a client's job, and adds the time of each reading's request to `times`."""
    job = json.loads(call(connection, "/v1/jobs", request | {"readings": "client"})[1])
    while job["status"] == "waiting":
        reading, start = (
            {"value": level_db(job["states"]), "step": job["step"]},
            time.perf_counter(),
        )
        answer = call(connection, f"/v1/jobs/{job['id']}/reading", reading)[1]
        times.append(time.perf_counter() - start)
        job = json.loads(answer)
    assert job["status"] == "done", job
    return job


def readings(folder: str) -> None:
    """A reading's request against a steer's, less what the same call takes in Python."""
    warnings.simplefilter("ignore")
    jobs = {
        "sweep": {"steps": list(range(-60, 60))},
        "find": {"budget": 32},
        "optimize": {"budget": 200},
    }
    with (
        running("serve", "--port=0", f"--state={folder}/readings") as (url, _),
        irsctl.open("sim://") as irs,
    ):
        connection = HTTPConnection(url.removeprefix("http://"), timeout=60)
        for kind, keys in jobs.items():
            steers, ours, own, left = [], [], [], [0.0]

            def measure(own=own, left=left) -> float:
                own.append(time.perf_counter() - left[0])
                value, left[0] = (
                    level_db(irs._rig.tiles.confirmed.reshape(30, 30)),
                    time.perf_counter(),
                )
                return value

            for seed in range(5):
                for request in requests(seed, 100):
                    start = time.perf_counter()
                    call(connection, "/v1/steer", request)
                    steers.append(time.perf_counter() - start)
                fed(connection, {"kind": kind} | keys, ours)
                first = len(own)
                getattr(irs, kind)(measure=measure, progress=False, **keys)
                own.append(time.perf_counter() - left[0])
                del own[first]  # the time before the first reading belongs to starting the job
            steer, reading, search = np.median(steers), np.median(ours), np.median(own)
            beyond = np.median(np.subtract(ours, own))
            print(
                f"{kind}: steer {steer * 1e3:.2f} ms, reading {reading * 1e3:.2f} ms, in Python "
                f"{search * 1e3:.2f} ms; beyond that {beyond / steer:.2f} steers"
            )


def many_jobs(folder: str) -> None:
    kinds = [
        {"kind": "find", "budget": 8},
        {"kind": "sweep", "steps": [0, 10, 20]},
        {"kind": "steer", "to": [20, 30]},
        {"kind": "optimize", "budget": 8},
    ]
    with running("serve", "--port=0", f"--state={folder}/jobs") as (url, pid):
        connection, memory_mb = HTTPConnection(url.removeprefix("http://"), timeout=60), []
        for number in range(1, 1001):
            if number % 5:
                fed(connection, kinds[number % 5 - 1], [])
            else:
                job = call(connection, "/v1/jobs", {"kind": "track", "readings": "client"})[1]
                assert call(connection, f"/v1/jobs/{json.loads(job)['id']}/cancel", {})[0] == 200
            if number % 100 == 0:
                memory_mb.append(resident_mb(pid))
    kept = len(list(Path(f"{folder}/jobs-jobs").iterdir()))
    print(f"The daemon's memory after each 100 jobs: {memory_mb} MB. {kept} jobs are kept.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for section in (latency, solving, load, readings, many_jobs):
            if section.__name__ in sys.argv or len(sys.argv) == 1:
                section(scratch)
