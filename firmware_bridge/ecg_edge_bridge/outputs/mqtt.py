"""Publishing events and a retained status to an MQTT broker."""

import json
import os
import socket
import sys
import threading
import time
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timezone
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from ecg_edge.errors import InputError, import_extra
from ecg_edge.events import Event
from ecg_edge_bridge.outputs.outlet import Condition, Note, Output, Status, Update
from ecg_edge_bridge.settings import read_toml

_USERNAME_VARIABLE, _PASSWORD_VARIABLE = "ECG_EDGE_MQTT_USERNAME", "ECG_EDGE_MQTT_PASSWORD"
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_QOS = 1
_KEEPALIVE_SECONDS = 15
_STATUS_SECONDS = 5.0
_LONGEST_RETRY_SECONDS = 15
_MAX_UNACKNOWLEDGED = 100
_MAX_PREFIX_CHARACTERS = 200
_CLOSE_SECONDS = 2.0


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    prefix: str
    uses_tls: bool


def parse_url(url: str) -> Broker:
    """Read mqtt[s]://HOST[:PORT][/PREFIX]. Messages never repeat the URL, in case it holds a password."""
    form = "give --mqtt mqtt://HOST[:PORT][/PREFIX], or mqtts:// for TLS"
    try:
        parts = urlsplit(url)
        port = parts.port
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise InputError(f"the broker's address is malformed: {form}") from None
    if parts.scheme not in _PORTS or not parts.hostname or port == 0:
        raise InputError(f"the broker's address is not an MQTT URL: {form}")
    if "@" in parts.netloc:
        raise InputError(
            "credentials in the MQTT URL would show in the process list: "
            f"set {_USERNAME_VARIABLE} and {_PASSWORD_VARIABLE}, or give --mqtt-credentials"
        )
    prefix = unquote(parts.path).strip("/") or f"ecg-edge/{socket.gethostname()}"
    if set("+#?") & set(url + prefix) or prefix.startswith("$") or not prefix.isprintable():
        raise InputError("the MQTT topic prefix cannot hold +, #, ? or control codes, or begin with $")
    if len(prefix) > _MAX_PREFIX_CHARACTERS:
        raise InputError(f"the MQTT topic prefix is longer than {_MAX_PREFIX_CHARACTERS} characters")
    return Broker(parts.hostname, port or _PORTS[parts.scheme], prefix, parts.scheme == "mqtts")


def read_credentials(path: Path | None) -> tuple[str | None, str | None]:
    """The user name and password, from a TOML file or else the environment."""
    if path:
        values = read_toml(path)
        if set(values) - {"username", "password"} or not all(isinstance(v, str) for v in values.values()):
            raise InputError(f'{path} must hold only username = "..." and password = "..."')
        username, password = values.get("username"), values.get("password")
    else:
        username, password = os.environ.get(_USERNAME_VARIABLE), os.environ.get(_PASSWORD_VARIABLE)
    if not username and (password or path):
        raise InputError(
            f"the MQTT user name is missing: set {f'username in {path}' if path else _USERNAME_VARIABLE}"
        )
    return username or None, password or None


class MqttPublisher(Output):
    """While the broker is away `write` waits, so the outlet's queue is the backlog."""

    name = "mqtt"
    capacity = 10_000
    batch = 1
    tick_seconds = 1.0

    def __init__(
        self,
        url: str,
        note: Note,
        *,
        credentials: Path | None = None,
        ca: Path | None = None,
        certificate: Path | None = None,
    ) -> None:
        self._broker, self._note = parse_url(url), note
        mqtt = import_extra("paho.mqtt.client", extra="mqtt", purpose="--mqtt")
        self._client = client = mqtt.Client(
            mqtt.CallbackAPIVersion.VERSION2, f"ecg-edge-{os.urandom(6).hex()}"
        )
        username, password = read_credentials(credentials)
        if username:
            client.username_pw_set(username, password)
        self._set_up_tls(ca, certificate)
        if (
            password
            and not self._broker.uses_tls
            and self._broker.host not in ("localhost", "127.0.0.1", "::1")
        ):
            note("warning: the MQTT password travels unencrypted; use mqtts://")
        self._latest = Update(None, Status())
        self._condition = Condition()
        self._started = _utc_now()
        self._published_state: tuple[str | None, str | None, Condition] | None = None
        self._published_at = 0.0
        self._unacknowledged = 0
        self._is_connected = self._is_stopping = False
        self._fault: str | None = None  # the last one reported, which is not repeated
        self._changed = threading.Condition()
        client.will_set(f"{self._broker.prefix}/status", json.dumps({"state": "offline"}), _QOS, retain=True)
        client.reconnect_delay_set(1, _LONGEST_RETRY_SECONDS)
        client.max_inflight_messages_set(2 * _MAX_UNACKNOWLEDGED)
        client.on_connect, client.on_connect_fail = self._on_connect, self._on_connect_fail
        client.on_disconnect, client.on_publish = self._on_disconnect, self._on_publish
        client.connect_async(self._broker.host, self._broker.port, _KEEPALIVE_SECONDS)
        client.loop_start()

    def select(self, update: Update) -> Iterable[tuple[Event, int]]:
        self._latest = Update(update.info, update.status)
        self._condition = self._condition.after(update.events)
        return super().select(update)

    def write(self, items: list[Event]) -> None:
        with self._changed:
            if not self._changed.wait_for(self._can_publish, None if items else 0):
                return
        state = self._latest.status.rhythm, self._latest.status.signal, self._condition
        if state != self._published_state or time.monotonic() - self._published_at >= _STATUS_SECONDS:
            self._published_state, self._published_at = state, time.monotonic()
            self._publish_status("online")
        for event in items:
            self._publish("events", event.to_json())

    def close(self) -> None:
        if self._is_connected:
            self._publish_status("stopped")
        with self._changed:
            self._changed.wait_for(lambda: not self._unacknowledged, _CLOSE_SECONDS)
            self.abandon()  # whatever is still unacknowledged counts as dropped
            if self._is_connected and not self._unacknowledged:  # otherwise the will is to be sent
                self._client.disconnect()
                self._changed.wait_for(lambda: not self._is_connected, _CLOSE_SECONDS / 4)

    def abandon(self) -> None:
        self._is_stopping = True
        self.dropped = self._unacknowledged

    def _set_up_tls(self, ca: Path | None, certificate: Path | None) -> None:
        if not self._broker.uses_tls:
            if ca or certificate:
                raise InputError("a certificate was given, but the URL asks for no TLS: use mqtts://")
            return
        import ssl

        try:
            context = ssl.create_default_context(cafile=ca)
        except OSError as error:
            raise InputError(
                f"cannot use {ca}: {error.strerror}; give --mqtt-ca a PEM certificate"
            ) from error
        if certificate:
            try:
                context.load_cert_chain(certificate, password="")
            except OSError as error:
                remedy = "give --mqtt-cert one PEM file with the certificate and its unencrypted key"
                raise InputError(f"cannot use {certificate}: {error.strerror}; {remedy}") from error
        self._client.tls_set_context(context)

    def _can_publish(self) -> bool:
        return self._is_connected and self._unacknowledged < _MAX_UNACKNOWLEDGED

    def _publish(self, topic: str, payload: str, *, retain: bool = False) -> None:
        with self._changed:
            self._unacknowledged += 1
        # paho keeps the message, and sends it again after a reconnection, until it is acknowledged.
        self._client.publish(f"{self._broker.prefix}/{topic}", payload, _QOS, retain=retain)

    def _publish_status(self, state: str) -> None:
        info, status, condition = self._latest.info, self._latest.status, self._condition
        fields = {
            "state": state,
            "started": self._started,
            "utc": _utc_now(),
            "time": round(status.time, 3),
            "heart_rate": status.heart_rate and round(status.heart_rate, 1),
            "rhythm": status.rhythm,
            "detail": condition.detail,
            "signal": status.signal,
            "alarms": [
                {"label": alarm.label, "priority": alarm.priority, "time": alarm.time}
                for alarm in condition.alarms
            ],
            "alarm_counts": condition.alarm_counts,
            "protocol": info and info.protocol,
            "sampling_rate": info and info.sampling_rate,
            "counts": status.counts,
        }
        self._publish("status", json.dumps(fields), retain=True)

    def _report(self, fault: str) -> None:
        if fault != self._fault and not self._is_stopping:
            self._fault = fault
            where = f"{self._broker.host}:{self._broker.port}"
            self._note(f"warning: the MQTT broker at {where} {fault}; keeping events and trying again")

    def _on_connect(self, client: Any, data: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self._report(f"refused the connection ({reason}): check the credentials")
            return
        self._note(f"publishing to {self._broker.host}:{self._broker.port} under {self._broker.prefix}/")
        with self._changed:
            self._is_connected, self._fault, self._published_state = True, None, None
            self._changed.notify_all()

    def _on_connect_fail(self, client: Any, data: Any) -> None:
        error = sys.exc_info()[1]  # paho calls this while it handles the error, and passes no reason
        reason = getattr(error, "verify_message", None) or getattr(error, "strerror", None) or error
        untrusted = hasattr(error, "verify_message")
        self._report(
            f"is not trusted ({reason}): see --mqtt-ca" if untrusted else f"cannot be reached ({reason})"
        )

    def _on_disconnect(self, client: Any, data: Any, flags: Any, reason: Any, properties: Any) -> None:
        with self._changed:
            self._is_connected = False
            self._changed.notify_all()
        if not self._fault:
            self._report("closed the connection")

    def _on_publish(self, client: Any, data: Any, number: int, reason: Any, properties: Any) -> None:
        with self._changed:
            self._unacknowledged -= 1
            self._changed.notify_all()


def _utc_now() -> str:
    return datetime.now(timezone.utc).isoformat(timespec="milliseconds")
