"""Claims whose later reports are known, by code that shares nothing with the package."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import semiq as sq

MONDAY = pd.Timestamp("2018-01-01")


def clock(days):
    return MONDAY + pd.to_timedelta(days, unit="D")


def dates(days):
    return clock(np.floor(days))


def firsts(span):
    return lambda days: clock(days).to_period(span).to_timestamp()


class Book(NamedTuple):
    """Times are in days."""

    occurred: np.ndarray
    reported: np.ndarray
    amounts: np.ndarray

    def pending(self, end):
        return (self.occurred < end) & (self.reported >= end)

    def log(self, end, stamp=np.floor, report_stamp=None, **options):
        """What was reported before the time `end`."""
        known = self.reported < end
        start, ends = stamp(self.occurred[known]), (report_stamp or stamp)(self.reported[known])
        return sq.EventLog(start, end=ends, amount=self.amounts[known], **options)


def gamma_delays(rng, occurred):
    return rng.gamma(1.5, 4, len(occurred))


def book(rates, delays=gamma_delays, seed=0):
    """With these rates on successive days."""
    rng = np.random.default_rng(seed)
    days = np.repeat(np.arange(len(rates)), rng.poisson(rates))
    occurred = days + rng.random(len(days))
    return Book(occurred, occurred + delays(rng, occurred), rng.lognormal(6, 1, len(days)))


def on_weekdays(rng, occurred):
    due = occurred + gamma_delays(rng, occurred)
    return np.where(due % 7 >= 5, due // 7 * 7 + 7.5, due) - occurred
