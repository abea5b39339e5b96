"""Write trips.csv: six made-up weeks of bicycle hires, for docs/tutorial.md.

Hires follow the clock, with rush hours on working days, and the weather, which the log does not
record: a wet spell lasts about a day and keeps most riders at home.
"""

import csv
import datetime as dt

import numpy as np

MINUTES = 6 * 7 * 24 * 60
FIRST_MONDAY = dt.datetime(2025, 5, 5)

# Unlike default_rng, this generator gives the same numbers in every version of NumPy.
rng = np.random.RandomState(1)
hour, day = np.arange(MINUTES) / 60 % 24, np.arange(MINUTES) // 1440 % 7


def bump(centre, width):
    return np.exp(-0.5 * ((hour - centre) / width) ** 2)


working_day = 100 * bump(8.5, 0.9) + 25 * bump(13, 2.5) + 90 * bump(17.5, 1.2)
per_hour = 1 + np.where(day < 5, working_day, 45 * bump(14, 3))

spells = rng.gamma(3, np.tile([3, 1], 40) * 1440 / 3)  # dry and wet in turn
wet = np.searchsorted(spells.cumsum(), np.arange(MINUTES)) % 2 == 1

starts = np.repeat(np.arange(MINUTES), rng.poisson(per_hour / 60 * np.where(wet, 0.4, 1)))
seconds = rng.lognormal(np.log(700), 0.7, len(starts)).round()

with open("trips.csv", "w", newline="") as file:
    writer = csv.writer(file)
    writer.writerow(["start_date", "duration"])
    for minute, duration in zip(starts.tolist(), seconds.tolist(), strict=True):
        start = FIRST_MONDAY + dt.timedelta(minutes=minute)
        writer.writerow([f"{start:%Y-%m-%d %H:%M}", int(duration)])
print(f"wrote {len(starts):,} trips to trips.csv")
