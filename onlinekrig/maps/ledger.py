"""A map's ledger: which patches are current, and which observations each rests on."""

from onlinekrig.arrays import Floats, Ints
from onlinekrig.maps.map_store import LEDGER_NAME, MapStore
from onlinekrig.maps.private_rows import PrivateRows

STRUCK_OUT = 0  # the fingerprint of a patch that has to be computed


class Ledger:
    """A row for each patch: a fingerprint of the observations that it rests on, then its record.

    A record is `width` floats that say how far the patch's searches reached. `signature` stands for
    all else that the map depends on; a stored ledger with another signature is started afresh.

    A patch is struck out before it is rewritten, and entered once its files are on the disk. So a crash or a
    power cut leaves it stale.
    """

    def __init__(self, store: MapStore, signature: str, patches: int, width: int) -> None:
        self._table = PrivateRows(store, LEDGER_NAME, (patches, 1 + width), ("patch", "field"), signature)

    @property
    def fingerprints(self) -> Ints:
        """(patches,) a view of the fingerprints."""
        return self._table.rows[:, 0]

    @property
    def records(self) -> Floats:
        """(patches, width) a view of the records, whose bits are stored as integers."""
        return self._table.rows[:, 1:].view(float)

    def strike_out(self, patches: Ints) -> None:
        """Make some patches stale."""
        self.fingerprints[patches] = STRUCK_OUT
        self._table.save(patches, durably=True)

    def enter(self, patches: Ints, fingerprints: Ints, records: Floats) -> None:
        """Vouch for some patches. If a power cut undoes this, they are only computed again."""
        self.fingerprints[patches] = fingerprints
        self.records[patches] = records
        self._table.save(patches)
