"""The infinite-server resequencing queue of Huisman and Boucherie (2002).

Every method computes one thing, a `Backlog`: the tail of the time for which an arrival finds
earlier customers still present. The sojourn and the resequencing delay follow from it.
"""

from semiq.models._resequencing._queue import ResequencingQueue

__all__ = ["ResequencingQueue"]
