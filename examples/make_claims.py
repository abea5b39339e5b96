"""Write claims.csv: three made-up years of an insurer's claims, for docs/nowcasts.md.

The book grows, a storm comes seven weeks before the end, the office is closed at weekends, and late
claims are larger. The file holds only what was reported by the last day.
"""

import csv
import datetime as dt

import numpy as np

DAYS, STORM = 1096, 1047
FIRST_DAY = dt.date(2023, 1, 1)

# Unlike default_rng, this generator gives the same numbers in every version of NumPy.
rng = np.random.RandomState(1)
days = np.arange(DAYS)
occurred = np.repeat(days, rng.poisson(6 + days / 300 + 150 * (days == STORM)))
delays = rng.lognormal(np.log(12), 1.1, len(occurred)).astype(int)
weekday = (FIRST_DAY.weekday() + occurred + delays) % 7
reported = occurred + delays + np.where(weekday >= 5, 7 - weekday, 0)
amounts = rng.lognormal(np.log(900), 1, len(occurred)) * (1 + delays / 90)
is_known = reported < DAYS

with open("claims.csv", "w", newline="") as file:
    writer = csv.writer(file)
    writer.writerow(["occurred", "reported", "amount"])
    for row in np.flatnonzero(is_known):
        dates = (FIRST_DAY + dt.timedelta(int(own[row])) for own in (occurred, reported))
        writer.writerow([*dates, f"{amounts[row]:.2f}"])
print(f"wrote {is_known.sum():,} claims to claims.csv")
print(f"{np.sum(~is_known)} are still to come, for {amounts[~is_known].sum():,.0f}")
