"""The daemon on an existing MQTT broker, under irsctl/NAME/."""

import json
import os
import ssl
import sys
import threading
import time
from collections import deque
from concurrent.futures import Future
from contextlib import suppress
from typing import Any
from urllib.parse import unquote, urlsplit

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from pydantic_core import to_json

from irsctl.daemon import commands
from irsctl.daemon.broker_limits import exceeded_limits, publish_packet_bytes, stated_limits
from irsctl.daemon.claim import QUESTION, Claim, is_objection, objection
from irsctl.daemon.service import Service, log_command
from irsctl.daemon.supervisor import Answer, log
from irsctl.errors import InputError
from irsctl.support.files import reason

MAX_UNSENT = 20_000  # results that the broker has not taken yet
_FIRST_CONNECTION_WAIT_S = 5  # a judgement


class Bridge:
    def __init__(self, url: str, name: str, service: Service) -> None:
        try:
            parts = urlsplit(url)
            port = parts.port or {"mqtt": 1883, "mqtts": 8883}[parts.scheme]
            if not parts.hostname or parts.scheme not in ("mqtt", "mqtts") or parts.path.strip("/"):
                raise ValueError
        except (ValueError, KeyError):
            raise InputError("mqtt: give mqtt://[USER@]HOST[:PORT], or mqtts:// for TLS.") from None
        self._service, self._root, self._broker = (
            service,
            f"irsctl/{name}",
            f"{parts.hostname}:{port}",
        )
        self._url, self._address = parts, (parts.hostname, port)
        self._failing = self._refused = False
        self._largest_packet = 0  # in bytes: of this connection, or since a limit was exceeded
        self._limit_notice: str | None = None  # names the broker's limits that are in the way
        self._asking_limits = threading.Lock()
        self._publishing = threading.Lock()
        self._claim: Claim | None = None  # until the name is known to be ours
        self._settled = threading.Event()  # the first try at joining has ended, one way or another
        self._name_taken = self._leaving = False
        self._unsent: deque[MQTTMessageInfo] = deque()
        # An id of its own, or two daemons of one name would throw each other off in turn.
        # It is also our claim's, in every connection: paho may repeat an earlier one's question.
        self._id = f"irsctl-{name}-{os.urandom(6).hex()}"
        # A clean session: commands sent while the daemon was away are not played to it later.
        self._client = client = Client(CallbackAPIVersion.VERSION2, self._id, clean_session=True)
        self._set_credentials(client)
        client.will_set(f"{self._root}/online", "false", qos=1, retain=True)
        client.reconnect_delay_set(1, 5)
        client.on_connect, client.on_message = self._on_connect, self._on_message
        client.on_connect_fail = lambda *_: self._report(_why_not(sys.exception()))
        client.on_disconnect = lambda *_: self._on_disconnect()
        client.connect_async(parts.hostname, port, keepalive=15)

    def start(self) -> None:
        """Raises InputError if another daemon has the name. An absent broker is no error."""
        self._client.loop_start()
        self._settled.wait(_FIRST_CONNECTION_WAIT_S)
        if self._name_taken:
            raise InputError(self._taken())
        self._service.listeners.add(self._publish_state)

    def stop(self) -> None:
        self._leaving = True
        if self._claim:
            self._claim.cancel()
        elif not self._name_taken:
            with suppress(RuntimeError, ValueError):
                self._say_online(False).wait_for_publish(2)
        self._failing = True
        self._client.disconnect()
        self._client.loop_stop()

    def _set_credentials(self, client: Client) -> None:
        if self._url.username:
            password = unquote(self._url.password or "") or os.environ.get("IRSCTL_MQTT_PASSWORD")
            client.username_pw_set(unquote(self._url.username), password)
        if self._url.scheme == "mqtts":
            client.tls_set()

    def _on_connect(self, client: Client, _: Any, flags: Any, code: Any, properties: Any) -> None:
        self._refused = code.is_failure
        if code.is_failure:
            self._report(f"it refused the connection ({code})")
            return
        if not self._limit_notice:  # otherwise the next drop is expected, and is not logged again
            self._failing, self._largest_packet = False, 0
        self._claim = Claim(client, self._root, self._id, self._join, self._yield_name)

    def _on_disconnect(self) -> None:
        self._report("the connection was lost")
        if not (self._leaving or self._name_taken or self._refused):
            self._check_limits()
        self._refused = False

    def _check_limits(self) -> None:
        """Name the broker's limits that are in the way, or withdraw the notice once none is."""
        # A short id and no last will, so that a broker with tight limits accepts this client.
        probe = Client(
            CallbackAPIVersion.VERSION2,
            f"irsctl-{os.urandom(4).hex()}",
            protocol=MQTTProtocolVersion.MQTTv5,
        )
        self._set_credentials(probe)
        with self._asking_limits:
            if (limits := stated_limits(probe, *self._address)) is None:
                return
            state = publish_packet_bytes(f"{self._root}/state", to_json(self._service.state()), 0)
            exceeded = exceeded_limits(limits, max(self._largest_packet, state))
            notices, old = self._service.supervisor.notices, self._limit_notice
            self._limit_notice = None
            if exceeded:
                opening = f"mqtt: the broker at {self._broker} drops the daemon."
                self._limit_notice = " ".join([opening, *exceeded])
                if not old:
                    log.warning("%s", self._limit_notice)
                notices.append(self._limit_notice)
            if old:
                notices.remove(old)

    def _join(self) -> None:
        self._claim = None
        self._client.subscribe(f"{self._root}/command/+", qos=1)
        if self._limit_notice:
            self._check_limits()
        if not self._limit_notice:
            self._failing = False
            log.info("joined the broker at %s as %s", self._broker, self._root)
        self._publish_state()
        self._say_online(True)
        self._settled.set()

    def _publish(self, subtopic: str, payload: bytes, qos: int, retain: bool) -> MQTTMessageInfo:
        topic = f"{self._root}/{subtopic}"
        self._largest_packet = max(self._largest_packet, publish_packet_bytes(topic, payload, qos))
        return self._client.publish(topic, payload, qos, retain)

    def _yield_name(self) -> None:
        self._name_taken = self._failing = True
        self._client.disconnect()  # cleanly, so that our will does not call the other one offline
        if self._settled.is_set():
            notice = f"{self._taken()} This one now takes commands over HTTP only."
            self._service.supervisor.notices.append(notice)
            log.error("%s", notice)
        self._settled.set()

    def _taken(self) -> str:
        return (
            f"name: another daemon is {self._root} on the broker at {self._broker}. "
            "Give this one its own --name."
        )

    def _say_online(self, online: bool) -> MQTTMessageInfo:
        return self._publish("online", to_json(online), qos=1, retain=True)

    def _report(self, trouble: str) -> None:
        if self._claim:
            self._claim.cancel()
        if not self._failing:
            log.warning("the broker at %s: %s. Trying again.", self._broker, trouble)
        self._failing = True
        self._settled.set()

    def _publish_state(self) -> None:
        # At QoS 0, so that no old state waits in a queue to replace a newer one.
        with self._publishing:
            if self._client.is_connected() and not (self._claim or self._name_taken):
                self._publish("state", to_json(self._service.state()), qos=0, retain=True)

    def _on_message(self, client: Client, _: Any, message: MQTTMessage) -> None:
        if claim := self._claim:
            claim.hear(message.topic, bytes(message.payload))
        elif message.topic == f"{self._root}/command/{QUESTION}":
            self._on_claim(message)
        elif message.topic.startswith(f"{self._root}/command/"):
            self._on_command(message)
        elif (
            message.topic == f"{self._root}/online"
            and message.payload == b"false"
            and not self._leaving
        ):
            self._say_online(True)  # that was the will of an earlier connection

    def _on_claim(self, message: MQTTMessage) -> None:
        payload = bytes(message.payload)
        is_ours = self._id.encode() in payload
        if is_objection(payload) and is_ours:
            self._yield_name()
        elif payload and not (is_objection(payload) or is_ours or message.retain):
            self._client.publish(message.topic, objection(payload), qos=1)

    def _on_command(self, message: MQTTMessage) -> None:
        name, started, label = message.topic.rpartition("/")[2][:40], time.perf_counter(), None
        if message.retain:
            log.info("mqtt %r ignored: it was retained from before", name)
            return
        if not message.payload:  # this is how a retained message is cleared
            return
        while self._unsent and (self._unsent[0].rc or self._unsent[0].is_published()):
            self._unsent.popleft()
        if len(self._unsent) >= MAX_UNSENT:  # no command may be carried out without its result
            log.warning("mqtt %r ignored: the broker has yet to take %d results", name, MAX_UNSENT)
            return

        def reply(outcome: Answer | BaseException) -> None:
            status, answer = (
                commands.failure(outcome) if isinstance(outcome, BaseException) else (200, outcome)
            )
            log_command("mqtt", name if name in commands.COMMANDS else "?", started, outcome)
            if "kind" in answer:  # a job has an id and a status of its own
                answer = {"job": answer}
            result = answer | {"id": label, "command": name, "status": status}
            payload = json.dumps(result).encode()
            self._unsent.append(self._publish("result", payload, qos=1, retain=False))

        def when_done(future: Future[Answer]) -> None:
            reply(future.exception() or future.result())

        try:
            content = commands.decode(bytes(message.payload))
            if (
                not isinstance(given := content.pop("id", None), str | int | None)
                or len(str(given)) > 200
            ):
                raise InputError("id: give a whole number, or text of up to 200 characters.")
            label = given
            if name == "reading" and content.get("step") is None:
                raise InputError(
                    "step: give the job's step with each reading, since a broker may deliver a "
                    "message twice."
                )
            command = self._service.submit(name, commands.parse(name, content), pipelined=True)
            command.answer.add_done_callback(when_done)
        except Exception as error:  # or paho's thread would end, and the daemon go deaf
            reply(error)


def _why_not(error: BaseException | None) -> str:
    """paho reports a failed connection while it is still handling the error."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"its certificate is not trusted ({error.verify_message}). Name its authority's "
            "certificate in SSL_CERT_FILE, and use the host name that it was made for"
        )
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason}). Check that this port is for mqtts://"
    return f"it cannot be reached ({reason(error)})" if error else "it cannot be reached"
