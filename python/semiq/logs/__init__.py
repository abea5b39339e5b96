"""From a log of arrivals to a model, and how far to trust it."""

from semiq.logs._backtest import Backtest, backtest
from semiq.logs._fit import Fit, fit
from semiq.logs._log import EventLog
from semiq.logs._read import read_log
from semiq.logs._report import write_report

__all__ = ["Backtest", "EventLog", "Fit", "backtest", "fit", "read_log", "write_report"]
