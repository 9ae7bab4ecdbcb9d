"""The daemon on an existing MQTT broker, under irsctl/NAME/."""

import json
import os
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from typing import Any
from urllib.parse import unquote, urlsplit

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from pydantic_core import to_json

from irsctl.daemon import commands
from irsctl.daemon.keeper import Answer, log
from irsctl.daemon.service import Service, log_command
from irsctl.errors import InputError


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
        self._failing = False
        self._publishing = threading.Lock()
        # A clean session: commands sent while the daemon was away are not played to it later.
        self._client = client = Client(
            CallbackAPIVersion.VERSION2, f"irsctl-{name}", clean_session=True
        )
        if parts.username:
            password = unquote(parts.password or "") or os.environ.get("IRSCTL_MQTT_PASSWORD")
            client.username_pw_set(unquote(parts.username), password)
        if parts.scheme == "mqtts":
            client.tls_set()
        client.will_set(f"{self._root}/online", "false", qos=1, retain=True)
        client.reconnect_delay_set(1, 5)
        client.max_queued_messages_set(1000)
        client.on_connect, client.on_message = self._on_connect, self._on_message
        client.on_connect_fail = lambda *_: self._report("it cannot be reached")
        client.on_disconnect = lambda *_: self._report("the connection was lost")
        client.connect_async(parts.hostname, port, keepalive=15)

    def start(self) -> None:
        self._service.listeners.add(self._publish_state)
        self._client.loop_start()

    def stop(self) -> None:
        with suppress(RuntimeError, ValueError):
            self._client.publish(f"{self._root}/online", "false", 1, retain=True).wait_for_publish(
                2
            )
        self._failing = True
        self._client.disconnect()
        self._client.loop_stop()

    def _on_connect(self, client: Client, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self._report(f"it refused the connection ({reason})")
            return
        self._failing = False
        log.info("joined the broker at %s as %s", self._broker, self._root)
        client.subscribe(f"{self._root}/command/+", qos=1)
        self._publish_state()
        client.publish(f"{self._root}/online", "true", qos=1, retain=True)

    def _report(self, trouble: str) -> None:
        if not self._failing:
            log.warning("the broker at %s: %s. Trying again.", self._broker, trouble)
        self._failing = True

    def _publish_state(self) -> None:
        # At QoS 0, so that no old state waits in a queue to replace a newer one.
        with self._publishing:
            if self._client.is_connected():
                self._client.publish(
                    f"{self._root}/state", to_json(self._service.state()), retain=True
                )

    def _on_message(self, client: Client, _: Any, message: MQTTMessage) -> None:
        name, started, label = message.topic.rpartition("/")[2][:40], time.monotonic(), None
        if message.retain:
            log.info("mqtt %r ignored: it was retained from before", name)
            return
        if not message.payload:  # this is how a retained message is cleared
            return

        def reply(outcome: Answer | BaseException) -> None:
            status, answer = (
                commands.failure(outcome) if isinstance(outcome, BaseException) else (200, outcome)
            )
            log_command("mqtt", name if name in commands.COMMANDS else "?", started, outcome)
            result = answer | {"id": label, "command": name, "status": status}
            client.publish(f"{self._root}/result", json.dumps(result), qos=1)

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
            self._service.submit(name, commands.parse(name, content)).add_done_callback(when_done)
        except Exception as error:  # or paho's thread would end, and the daemon go deaf
            reply(error)
