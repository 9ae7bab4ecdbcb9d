"""Which of a broker's limits the daemon exceeds, by the broker's own account.

The daemon speaks MQTT 3.1.1, which every broker knows. In that version a broker cannot say why it
drops a client. In MQTT 5 it states its limits when it accepts a connection (the CONNACK's
properties), so a brief second connection in that version asks for them.
"""

import time
from contextlib import suppress

from paho.mqtt.client import Client
from paho.mqtt.properties import Properties

_BROKER_TIMEOUT_S = 2.0  # a judgement


def stated_limits(client: Client, host: str, port: int) -> Properties | None:
    """Connect an MQTT 5 `client` once. None if the broker does not accept it in time."""
    answers: list[Properties | None] = []

    client.on_connect = lambda _client, _data, _flags, code, properties: answers.append(
        None if code.is_failure else properties
    )
    client.connect_timeout, deadline = _BROKER_TIMEOUT_S, time.perf_counter() + _BROKER_TIMEOUT_S
    with suppress(Exception):  # a broker without MQTT 5 may answer with what paho cannot parse
        client.connect(host, port)
        while not answers and time.perf_counter() < deadline:
            if client.loop(0.1):  # an error code: the connection has ended
                break
        client.disconnect()
    return answers[0] if answers else None


def exceeded_limits(limits: Properties, packet_bytes: int) -> list[str]:
    """A sentence for each limit in the way of a daemon whose largest packet has `packet_bytes`."""
    found = []
    if getattr(limits, "RetainAvailable", 1) == 0:
        found.append(
            "It takes no retained messages, which the topics state and online need. "
            "Allow them (in Mosquitto, retain_available true)."
        )
    if getattr(limits, "MaximumQoS", 2) == 0:
        found.append(
            "It takes only QoS 0, and the topics result and online need QoS 1. "
            "Allow that (in Mosquitto, max_qos 1)."
        )
    if (most := getattr(limits, "MaximumPacketSize", packet_bytes)) < packet_bytes:
        found.append(
            f"It takes packets of at most {most} bytes, and the daemon has one of {packet_bytes}. "
            "Raise the limit well above that (in Mosquitto, max_packet_size)."
        )
    return found


def publish_packet_bytes(topic: str, payload: bytes, qos: int) -> int:
    """The size of a PUBLISH packet in MQTT 3.1.1."""
    remaining = 2 + len(topic.encode()) + (2 if qos else 0) + len(payload)  # QoS adds an identifier
    length_field = -(-remaining.bit_length() // 7)  # seven bits to a byte
    return 1 + length_field + remaining
