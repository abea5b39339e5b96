"""The number present some time after a log's now.

It is those who are there and stay, by the `_durations`, and the `_newcomers`. Their demand follows
the cycle's `_pattern`, and either the fit's `_regimes` or a `_drift` of the rate. The `_forecaster`
tries all this at past dates of the log, which weighs the two and widens the law by what they miss.
"""
