"""Telling a broker's redelivery from a new message that is equal to an earlier one.

Equal content proves nothing, and neither does the DUP flag, since the first delivery may never have
been stored. A redelivery has that flag, and the packet id and content of a recent delivery in the
same session. So each delivery gets a serial number, which is durable before its readings are.
"""

import hashlib
import time
from collections.abc import Sequence
from typing import NamedTuple

from onlinekrig.storage.log import Commit, Log, Receipt

_RECENT = 30_000  # deliveries: more than are ever in flight, fewer than it takes packet ids to come round


class Delivery(NamedTuple):
    topic: str
    payload: bytes
    packet: int  # zero at QoS 0
    duplicate: bool

    @property
    def digest(self) -> str:
        return hashlib.blake2b(self.topic.encode() + b"\0" + self.payload, digest_size=16).hexdigest()


class Serials:
    def __init__(self, log: Log, client_id: str) -> None:
        known = [stream for stream in log.streams("mqtt") if stream.name.lower() == client_id.lower()]
        self._log, self._stream = log, (known[0] if known else log.create("mqtt", client_id, {})).id
        last = log.receipt(self._stream, "last")
        # From the clock, so that no number comes twice even after the receipts have expired.
        self._last = int(last.reply) if last else time.time_ns() // 1000

    def new_session(self) -> None:
        """Packet ids start afresh, so no earlier delivery counts as recent."""
        self._save({}, self._last + _RECENT)

    def of(self, deliveries: Sequence[Delivery]) -> list[int]:
        """A redelivery gets the number that it had before. Costs one commit."""
        serials, last = [], self._last
        receipts: dict[str, Receipt] = {}
        for delivery in deliveries:
            packet, digest = str(delivery.packet), delivery.digest
            earlier = (receipts.get(packet) or self._log.receipt(self._stream, packet)) if delivery.duplicate else None
            if earlier and earlier.digest == digest and last - int(earlier.reply) < _RECENT:
                serials.append(int(earlier.reply))
            else:
                last += 1
                serials.append(last)
                receipts[packet] = Receipt(digest, b"%d" % last)
        self._save(receipts, last)
        return serials

    def _save(self, receipts: dict[str, Receipt], last: int) -> None:
        self._log.commit(self._stream, Commit(receipts=receipts | {"last": Receipt("", b"%d" % last)}))
        self._last = last
