"""Each process is killed and started again. The tile itself is asked at the end."""

import json
import queue
import shutil
import socket
from contextlib import contextmanager

import pytest
from helpers import IRSCTL, daemon, eventually, first_line, needs, posix_only, running
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

import irsctl

pytestmark = posix_only
MOSQUITTO = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")


@contextmanager
def tile_process(link, preset="demo"):
    with running(*IRSCTL, "simulate", "--surface", preset, "--link", link) as process:
        first_line(process)
        yield process


def held_by(link, preset="demo"):
    with irsctl.open(link, preset) as irs:
        return irs.read_states().tolist()


@pytest.mark.parametrize("preset", ["demo", "open-source-ris"])
def test_a_tile_that_is_absent_then_killed_ends_in_the_last_confirmed_states(tmp_path, preset):
    link = tmp_path / "tile"
    with daemon(tmp_path, "--device", link, "--surface", preset, "--timeout", 1) as one:
        health = one.ok("health")
        assert (health["ok"], "no such port" in health["tiles"][0]["error"]) == (False, True)
        with tile_process(link, preset) as tile:
            eventually(lambda: one.ok("health")["ok"])
            confirmed = one.ok("steer", {"to": 25})["states"]
            link.unlink()  # as with a real unplug; another test may get the same pty next
            tile.kill()
        eventually(lambda: not one.ok("health")["ok"])
        status, answer = one.call("steer", {"to": -40})
        assert (status, str(link) in answer["error"]) == (503, True)
        with tile_process(link, preset):
            eventually(lambda: one.ok("health")["ok"])
            one.process.terminate()
            assert one.process.wait(20) == 0
            assert held_by(link, preset) == confirmed


def test_states_and_codebook_survive_sigkill_and_a_power_cycle_of_the_tile(tmp_path):
    link = tmp_path / "tile"
    with tile_process(link), daemon(tmp_path, "--device", link) as one:
        one.ok("codebook", {"directions": [10, 20, 30]})
        confirmed = one.ok("codebook/step", {"index": 1})["states"]
        one.process.kill()
    with tile_process(link):
        with daemon(tmp_path, "--device", link) as one:
            eventually(lambda: one.ok("health")["ok"])
            assert one.ok("state")["codebook"] == {"entries": 3, "index": 1}
        assert held_by(link) == confirmed


class Broker:
    def __init__(self, stack, write):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self._stack = stack
        self._config = write(
            "broker.conf", f"listener {self.port} 127.0.0.1\nallow_anonymous true\n"
        )

    def start(self):
        def listening():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self.port)) == 0

        self.process = self._stack.enter_context(running(MOSQUITTO, "-c", self._config))
        eventually(listening)

    def client(self):
        """Subscribed to everything; `client.next(topic)` waits for a message."""
        client, topics = Client(CallbackAPIVersion.VERSION2), {}
        client.on_message = lambda _, __, m: topics.setdefault(m.topic, queue.Queue()).put(
            m.payload
        )
        client.next = lambda t: json.loads(
            topics.setdefault(f"irsctl/{t}", queue.Queue()).get(timeout=30)
        )
        client.connect("127.0.0.1", self.port)
        client.subscribe("irsctl/#", 1)
        client.loop_start()
        self._stack.callback(client.loop_stop)
        self._stack.callback(client.disconnect)
        return client


@needs(MOSQUITTO, "the Mosquitto broker")
def test_mqtt_through_a_killed_broker_and_a_killed_daemon(tmp_path, stack, write):
    broker, link = Broker(stack, write), tmp_path / "tile"
    options = "--mqtt", f"mqtt://127.0.0.1:{broker.port}", "--name", "north", "--device", link
    stack.enter_context(tile_process(link))
    broker.start()
    client = broker.client()
    client.publish(
        "irsctl/north/command/steer", '{"id": "old", "to": 50}', 1, True
    ).wait_for_publish(10)
    with daemon(tmp_path, *options) as one:
        assert client.next("north/online") is True
        for label, name, payload, status in [
            (None, "steer", "{", 400),
            ("a", "steer", '{"id": "a", "to": 95}', 422),
            (7, "dance", '{"id": 7}', 404),
            ("b", "steer", '{"id": "b", "to": [[20, 0]]}', 200),
        ]:
            client.publish("irsctl/south/command/steer", '{"id": "not mine", "to": 5}', 1)
            client.publish(f"irsctl/north/command/{name}", payload, 1)
            result = client.next("north/result")
            assert (result["id"], result["status"]) == (label, status)
        eventually(lambda: client.next("north/state")["states"] == result["states"])
        assert broker.client().next("north/state")["states"] == result["states"]  # retained

        broker.process.kill()
        confirmed = one.ok("steer", {"to": -35})["states"]
        broker.process.wait()
        broker.start()
        client = broker.client()
        assert (client.next("north/online"), client.next("north/state")["states"]) == (
            True,
            confirmed,
        )
        client.publish("irsctl/north/command/read", "{}", 1)
        assert client.next("north/result")["states"] == confirmed
        one.process.kill()
        assert client.next("north/online") is False  # the will
    assert held_by(link) == confirmed
