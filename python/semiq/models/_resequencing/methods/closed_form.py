"""Service times so short that nobody is held up."""

from __future__ import annotations

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._numerics.piecewise import Piecewise
from semiq.models._engine.methods import Method
from semiq.models._resequencing._problem import ResequencingProblem
from semiq.models._resequencing.methods._backlog import Backlog


class NoBacklog(Backlog):
    """No service lasts beyond `start`."""

    method = "closed form"
    error = relative_error = 0.0

    @cached_property
    def timed(self) -> Piecewise:
        return Piecewise(
            np.array([0.0, self.start or 1.0]), np.zeros((len(self.traffic.gaps), 1, 1))
        )


def _obstacle(problem: ResequencingProblem) -> str | None:
    is_short = problem.traffic.longest <= problem.since
    return None if is_short else "it needs a question that no earlier customer affects"


METHOD = Method(NoBacklog.method, NoBacklog, _obstacle)
