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
_LAST = "last"  # the key of the receipt that holds the last serial number


class Delivery(NamedTuple):
    topic: str
    payload: bytes
    packet: int  # zero at QoS 0
    duplicate: bool  # the DUP flag

    @property
    def digest(self) -> str:
        return hashlib.blake2b(self.topic.encode() + b"\0" + self.payload, digest_size=16).hexdigest()


class Serials:
    """Numbers the deliveries of one MQTT session.

    Its stream in the log has a receipt for each packet id, with the digest and the serial number of the
    latest delivery that had this id, and one receipt with the last number given out.
    """

    def __init__(self, log: Log, client_id: str) -> None:
        self._log = log
        known = [stream for stream in log.streams("mqtt") if stream.name.lower() == client_id.lower()]
        stream = known[0] if known else log.create("mqtt", client_id, {})
        self._stream = stream.id
        last = log.receipt(self._stream, _LAST)
        # From the clock, so that no number comes twice even after the receipts have expired.
        self._last = int(last.reply) if last else time.time_ns() // 1000

    def new_session(self) -> None:
        """Packet ids start afresh, so skip ahead until no earlier delivery counts as recent."""
        self._save({}, self._last + _RECENT)

    def of(self, deliveries: Sequence[Delivery]) -> list[int]:
        """The serial number of each delivery. A redelivery gets the one that it had before. Costs one commit."""
        serials = []
        last = self._last
        receipts: dict[str, Receipt] = {}
        for delivery in deliveries:
            packet = str(delivery.packet)
            digest = delivery.digest
            earlier = None
            if delivery.duplicate:
                earlier = receipts.get(packet) or self._log.receipt(self._stream, packet)
            if earlier and earlier.digest == digest and last - int(earlier.reply) < _RECENT:
                serials.append(int(earlier.reply))
            else:
                last += 1
                serials.append(last)
                receipts[packet] = Receipt(digest, b"%d" % last)
        self._save(receipts, last)
        return serials

    def _save(self, receipts: dict[str, Receipt], last: int) -> None:
        self._log.commit(self._stream, Commit(receipts=receipts | {_LAST: Receipt("", b"%d" % last)}))
        self._last = last
