"""Handing one message to a webhook, or to an MQTT topic."""

import html
import logging
import threading
from concurrent.futures import Future
from http import HTTPStatus

import httpx

from onlinekrig.errors import InputError
from onlinekrig.service.alerts.outbox import Unacceptable, Undelivered
from onlinekrig.service.alerts.watch import Message
from onlinekrig.service.broker import Broker, check_topic
from onlinekrig.service.config import MqttSettings
from onlinekrig.service.events import to_json
from onlinekrig.service.guards import is_loopback
from onlinekrig.service.mqtt_topics import Topics
from onlinekrig.storage.documents import under_key

_ANSWER_SECONDS = 10
_HIGHEST_PORT = 65_535
# These speak of the message. Any other status may pass, or be mended in the config file.
_FINAL_STATUSES = (HTTPStatus.BAD_REQUEST, HTTPStatus.REQUEST_ENTITY_TOO_LARGE, HTTPStatus.UNPROCESSABLE_ENTITY)
_posting = threading.local()  # `now` is set in a thread that posts to a webhook

# httpx logs the address of each request, if the program has turned such messages on.
logging.getLogger("httpx").addFilter(lambda _: not hasattr(_posting, "now"))


class Webhook:
    """The address may hold a secret, so no error repeats it."""

    def __init__(self, address: str) -> None:
        try:
            self._url = httpx.URL(address)
            is_valid = self._url.scheme in ("http", "https") and self._url.host and " " not in address
        except (httpx.InvalidURL, ValueError):
            is_valid = False
        if not is_valid or not 0 <= (self._url.port or 0) <= _HIGHEST_PORT:
            raise InputError("alerts.webhook: it must be an address that begins with http:// or https://")
        self._client: httpx.Client | None = None

    def __call__(self, message: Message) -> None:
        _posting.now = True
        if self._client is None:  # it takes a while to load the certificates
            uses_proxy = not is_loopback(self._url.host)
            self._client = httpx.Client(timeout=_ANSWER_SECONDS, follow_redirects=False, trust_env=uses_proxy)
        # To Slack and its like, a sensor that calls itself <!channel> would be markup.
        body = to_json(message | {"text": html.escape(message["text"], quote=False)})
        headers = {"Content-Type": "application/json", "Idempotency-Key": message["id"]}
        with self._client.stream("POST", self._url, content=body, headers=headers) as response:
            status = response.status_code  # the body is never read, as it could be endless
        if status in _FINAL_STATUSES:
            raise Unacceptable(f"it answered {status}")
        if not response.is_success:
            hint = ", and redirects are not followed" if response.is_redirect else ""
            raise Undelivered(f"it answered {status}{hint}")


class Topic:
    def __init__(self, topic: str, broker: Broker | None, settings: MqttSettings | None) -> None:
        with under_key("alerts.topic"):
            if broker is None or settings is None:
                raise InputError("it needs the settings under mqtt")
            check_topic(topic)
            if Topics(settings.topics).matches(topic):
                raise InputError("a filter in mqtt.topics matches it, so alerts would come back as readings")
        self._broker = broker
        self._topic = topic
        self._under_way: tuple[str, Future[None]] | None = None  # a message's id, and the broker's confirmation

    def __call__(self, message: Message) -> None:
        """The connection itself resends what it was given, so another try only waits for the same confirmation."""
        if self._under_way is None or self._under_way[0] != message["id"]:
            if not self._broker.connected:
                raise Undelivered("the broker is not connected")
            self._under_way = message["id"], self._broker.publish(self._topic, to_json(message))
        try:
            self._under_way[1].result(_ANSWER_SECONDS)
        except TimeoutError:
            raise Undelivered("the broker has not confirmed it") from None
        except ConnectionError as error:
            self._under_way = None
            raise Undelivered(str(error)) from None
