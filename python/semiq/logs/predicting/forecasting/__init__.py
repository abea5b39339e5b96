"""The number present some time after a log's now.

It is those who are there and stay, by the `_durations`, and the `_newcomers`. Their demand follows
the cycle's `_pattern`, and either the fit's `_regimes` or a `_drift` of the rate. These `_parts`
are tried in `_hindsight` at past dates, and the `_forecaster` weighs and widens them by that.
"""
