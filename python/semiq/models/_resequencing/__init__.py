"""The infinite-server resequencing queue of Huisman and Boucherie (2002).

`_queue` poses a `_problem`. Each of the `methods` computes one thing for it, a `Backlog`: the tail
of the time for which an arrival finds earlier customers still present. `_solution` derives the
sojourn and the resequencing delay from that, and `_simulation` checks them.
"""

from semiq.models._resequencing._queue import ResequencingQueue

__all__ = ["ResequencingQueue"]
