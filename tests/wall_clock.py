"""Setting the time of day for onlinekrig alone.

Patching `time.time` itself would reach the embedded cluster of earlier tests. A timer that it sets meanwhile can
be due years later, and then every later map in this process waits for ever.
"""

import sys
import time
from types import SimpleNamespace


def set_wall_clock(monkeypatch, now):
    """Make `now()` the time of day in every loaded module of onlinekrig."""
    stand_in = SimpleNamespace(**vars(time) | {"time": now})
    for name, module in list(sys.modules.items()):
        clock = vars(module).get("time") if name.startswith("onlinekrig") else None
        if clock is time or isinstance(clock, SimpleNamespace):
            monkeypatch.setattr(module, "time", stand_in)
