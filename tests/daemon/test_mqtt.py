"""Against a real Mosquitto broker on loopback."""

import getpass
import json
import queue
import re
import shutil
import signal
import socket
import subprocess

import pytest
from helpers import IRSCTL, daemon, eventually, held_by, needs, posix_only, running, tile_process
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

MOSQUITTO = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
pytestmark = [posix_only, needs(MOSQUITTO, "the Mosquitto broker")]


class Broker:
    def __init__(self, stack, write, settings=""):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self._stack, self.url = stack, f"mqtt://127.0.0.1:{self.port}"
        self._config = write(
            "broker.conf", f"listener {self.port} 127.0.0.1\nallow_anonymous true\n{settings}"
        )

    def start(self):
        def listening():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self.port)) == 0

        self.log = self._config.with_suffix(".log")
        log = self._stack.enter_context(self.log.open("ab"))
        self.process = self._stack.enter_context(running(MOSQUITTO, "-c", self._config, stderr=log))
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


def test_a_second_daemon_refuses_a_name_that_is_taken(tmp_path, stack, write):
    (broker := Broker(stack, write)).start()
    client, options = broker.client(), ["--mqtt", broker.url, "--name", "north"]
    client.publish("irsctl/north/online", "true", 1, True).wait_for_publish(10)  # a stale one
    with daemon(tmp_path, *options) as first:
        command = [*IRSCTL, "serve", "--port=0", f"--state={tmp_path / 'second'}", *options]
        second = subprocess.run(command, capture_output=True, text=True, timeout=60)
        assert (second.returncode, "its own --name" in second.stderr) == (2, True)
        assert broker.client().next("north/online") is True
        client = broker.client()
        for label in range(12):
            client.publish("irsctl/north/command/steer", json.dumps({"id": label, "to": label}), 1)
            assert client.next("north/result")["id"] == label
        assert first.ok("state")["request"] == {"to": [[11, 0]]}


def test_of_two_daemons_that_meet_on_a_late_broker_one_yields(tmp_path, stack, write):
    broker = Broker(stack, write)
    for name in "ab":
        options = ["--mqtt", broker.url, "--name", "north", "--state", tmp_path / name]
        log = stack.enter_context(daemon(tmp_path, *options)).log
    broker.start()
    eventually(lambda: "HTTP only" in log.read_text() and "joined" in log.read_text())
    assert [log.read_text().count(text) for text in ("HTTP only", "joined")] == [1, 1]


def test_every_command_of_a_burst_gets_its_result(tmp_path, stack, write):
    (broker := Broker(stack, write, "max_queued_messages 0\n")).start()
    client = broker.client()
    with daemon(tmp_path, "--mqtt", broker.url, "--name", "north") as one:
        before = one.ok("state")["version"]
        for label in range(2000):
            client.publish("irsctl/north/command/steer", json.dumps({"id": label, "to": 20}), 0)
        results = [client.next("north/result") for _ in range(2000)]
        assert sorted(result["id"] for result in results) == list(range(2000))
        latched = one.ok("state")["version"] - before
    assert sum(result["status"] == 200 for result in results) == latched >= 64


@needs(shutil.which("openssl"), "openssl")
def test_an_untrusted_certificate_is_named_and_a_trusted_one_works(tmp_path, stack, write):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test"]
    files = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([*request, *files], check=True, capture_output=True)
    settings = f"certfile {certificate}\nkeyfile {key}\nuser {getpass.getuser()}\n"
    (broker := Broker(stack, write, settings)).start()
    options = "--mqtt", broker.url.replace("mqtt", "mqtts")
    with daemon(tmp_path, *options) as one:
        eventually(lambda: "its certificate is not trusted" in one.log.read_text())
    with daemon(tmp_path, *options, SSL_CERT_FILE=str(certificate)) as one:
        eventually(lambda: "joined the broker" in one.log.read_text())


def test_a_daemon_yields_to_an_owner_that_objects_late(tmp_path, stack, write):
    (broker := Broker(stack, write)).start()
    options = "--mqtt", broker.url, "--name", "north"
    first = stack.enter_context(daemon(tmp_path, *options))
    assert broker.client().next("north/online") is True  # so its subscription has arrived too
    first.process.send_signal(signal.SIGSTOP)
    try:
        second = stack.enter_context(daemon(tmp_path, *options))
    finally:
        first.process.send_signal(signal.SIGCONT)
    eventually(lambda: "HTTP only" in str(second.ok("health")["warnings"]))
    assert first.ok("health")["warnings"] == []


def test_a_slow_codebook_holds_up_only_the_step_that_follows_it(tmp_path, stack, write):
    def send(name, **body):
        client.publish(f"irsctl/north/command/{name}", json.dumps(body), 1)

    def results(count):
        received = [client.next("north/result") for _ in range(count)]
        return [(result["command"], result["status"], result.get("to")) for result in received]

    (broker := Broker(stack, write)).start()
    client = broker.client()
    with daemon(tmp_path, "--mqtt", broker.url, "--name", "north") as one:
        assert client.next("north/online") is True
        send("codebook", directions=[9], null=[40, 0])
        send("step")
        assert results(2) == [("codebook", 200, None), ("step", 200, [9, 0])]
        send("codebook", directions=list(range(50)), low_sidelobes=True)
        send("step")
        send("steer", to=20)
        assert results(2) == [("step", 409, None), ("steer", 200, None)]
        one.process.terminate()
        assert results(1) == [("codebook", 503, None)]


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ("retain_available false\nmax_packet_size 100000", "retain_available"),
        ("max_qos 0", "max_qos"),
        ("max_packet_size 1000", "max_packet_size"),  # too small for the state
        ("max_packet_size 60", "max_packet_size"),  # too small even to connect with a last will
    ],
)
def test_the_limit_of_a_broker_is_named_until_it_is_lifted(tmp_path, stack, write, settings, named):
    (broker := Broker(stack, write, settings + "\n")).start()
    with daemon(tmp_path, "--mqtt", broker.url, "--name", "north") as one:
        (warning,) = eventually(lambda: one.ok("health")["warnings"])
        limits = "retain_available", "max_qos", "max_packet_size"
        assert [limit for limit in limits if limit in warning] == [named]
        assert one.log.read_text().count(warning) == 1
        broker.process.kill()
        broker.process.wait()
        write("broker.conf", f"listener {broker.port} 127.0.0.1\nallow_anonymous true\n")
        broker.start()
        eventually(lambda: not one.ok("health")["warnings"])
        assert broker.client().next("north/online") is True


def test_only_a_packet_over_the_limit_gets_the_limit_blamed(tmp_path, stack, write):
    (broker := Broker(stack, write, "max_packet_size 8000\n")).start()
    with daemon(tmp_path, "--mqtt", broker.url, "--name", "north") as one:
        client = broker.client()
        assert client.next("north/online") is True
        # A broker drops a client when another one connects with the same id.
        daemons_id = eventually(lambda: re.search(r"irsctl-north-\w+", broker.log.read_text()))[0]
        twin = Client(CallbackAPIVersion.VERSION2, daemons_id)
        twin.connect("127.0.0.1", broker.port)
        eventually(lambda: one.log.read_text().count("joined") == 2)
        twin.disconnect()
        assert "the connection was lost" in one.log.read_text()
        assert "max_packet_size" not in one.log.read_text()
        assert [client.next("north/online") for _ in range(2)] == [False, True]
        client.publish("irsctl/north/command/codebook", json.dumps({"directions": [9] * 999}), 1)
        assert "at most 8000 bytes" in eventually(lambda: one.ok("health")["warnings"])[0]


def test_a_job_over_mqtt_counts_a_repeated_message_once(tmp_path, stack, write):
    (broker := Broker(stack, write)).start()
    client = broker.client()

    def ask(name, **body):
        client.publish(f"irsctl/north/command/{name}", json.dumps(body | {"id": name}), 1)
        return client.next("north/result")

    with daemon(tmp_path, "--mqtt", broker.url, "--name", "north") as one:
        assert client.next("north/online") is True
        started = ask("jobs", kind="sweep", readings="client", steps=[0, 10])
        job, step = started["job"]["id"], started["job"]["step"]
        assert (started["id"], started["status"], started["job"]["status"]) == (
            "jobs",
            200,
            "waiting",
        )
        assert (ask("steer", to=5)["status"], one.call("steer", {"to": 5})[0]) == (409, 409)
        assert ask("reading", job=job, value=-1)["status"] == 422
        assert [ask("reading", job=job, step=step, value=-1)["status"] for _ in "ab"] == [200, 409]
        done = ask("reading", job=job, step=step + 1, value=-2)["job"]
        assert [one["reading"] for one in done["result"]["steps"]] == [-1, -2]
        assert ask("job", job=job)["job"] == done
        eventually(lambda: (client.next("north/state")["job"] or {}).get("status") == "done")
        job = ask("jobs", kind="find", readings="client")["job"]["id"]
        assert ask("cancel", job=job)["job"]["status"] == "cancelled"
