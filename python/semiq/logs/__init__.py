"""From a log of arrivals to a model, and how far to trust it."""

import sys

from semiq.logs._log import EventLog
from semiq.logs.fitting import _fit, _regimes
from semiq.logs.fitting._fit import Fit, fit
from semiq.logs.predicting._backtest import Backtest, backtest
from semiq.logs.predicting.nowcasting._nowcast import Nowcast, nowcast
from semiq.logs.reading._read import read_log
from semiq.logs.report._report import write_report

__all__ = [
    "Backtest",
    "EventLog",
    "Fit",
    "Nowcast",
    "backtest",
    "fit",
    "nowcast",
    "read_log",
    "write_report",
]

# Fits pickled by earlier releases name these modules as they were.
sys.modules.update({f"{__name__}._fit": _fit, f"{__name__}._regimes": _regimes})
