"""Making sure that no other daemon has our name on a broker.

We send that name a question, as a command. A daemon that has the name objects on the same topic,
which we hear even if it comes late. One of the first release refuses the command on `result`
instead. A retained `online` would not do: it can outlive its daemon.
"""

import json
import threading
from collections.abc import Callable

from paho.mqtt.client import Client

QUESTION = "claim"
_OBJECTION = b'{"taken": '
_OBJECTION_WAIT_S = 0.5  # for another daemon to say that it has the name; a judgement
_WAIT_IF_ONLINE_S = 3.0  # its owner may be working through a burst


def objection(question: bytes) -> bytes:
    return _OBJECTION + question[:200] + b"}"


def is_objection(payload: bytes) -> bool:
    return payload.startswith(_OBJECTION)


class Claim:
    """`on_won` or `on_lost` is called once, from another thread, unless it is cancelled."""

    def __init__(
        self,
        client: Client,
        root: str,
        own_id: str,
        on_won: Callable[[], None],
        on_lost: Callable[[], None],
    ) -> None:
        self._client, self._on_won, self._on_lost = client, on_won, on_lost
        self._id, self._question = own_id, json.dumps({"id": own_id}).encode()
        self._asked_at, self._answered_at = f"{root}/command/{QUESTION}", f"{root}/result"
        self._online_at = f"{root}/online"
        self._seems_online = self._lost = False
        self._ended = threading.Event()
        client.subscribe([(self._asked_at, 1), (self._answered_at, 0), (self._online_at, 1)])
        client.publish(self._asked_at, self._question, qos=1)
        threading.Thread(target=self._decide, name="irsctl-claim", daemon=True).start()

    def hear(self, topic: str, payload: bytes) -> None:
        """Of two that ask at once, the one with the lower id wins."""
        ours = self._id.encode() in payload
        if topic == self._online_at:
            self._seems_online = payload == b"true"
        elif ours and (topic == self._answered_at or is_objection(payload)):
            self._lose()
        elif topic == self._asked_at and not ours and not is_objection(payload):
            self._rival(payload)

    def cancel(self) -> None:
        self._ended.set()

    def _rival(self, payload: bytes) -> None:
        if payload < self._question:
            self._lose()
        else:  # it may have come too late to hear our question
            self._client.publish(self._asked_at, self._question, qos=1)

    def _lose(self) -> None:
        self._lost = True
        self._ended.set()

    def _decide(self) -> None:
        if not self._ended.wait(_OBJECTION_WAIT_S) and self._seems_online:
            self._ended.wait(_WAIT_IF_ONLINE_S)
        if self._lost:
            self._on_lost()
        elif not self._ended.is_set():
            self._client.unsubscribe([self._asked_at, self._answered_at])
            self._on_won()
