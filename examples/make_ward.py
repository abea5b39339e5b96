"""Write ward.csv: a made-up half year of a hospital ward, for docs/tutorial.md.

Admissions are steady, and then rise as an epidemic sets in. The file is written on the last day, so
the patients who are still in have no discharge yet.
"""

import csv
import datetime as dt

import numpy as np

DAYS, ONSET = 182, 150
FIRST_DAY = dt.date(2025, 7, 1)

# Unlike default_rng, this generator gives the same numbers in every version of NumPy.
rng = np.random.RandomState(1)
days = np.arange(DAYS)
admitted = np.repeat(days, rng.poisson(8 + 4 * np.expm1(0.045 * np.maximum(days - ONSET, 0))))
discharged = admitted + np.ceil(rng.lognormal(np.log(6), 0.7, len(admitted))).astype(int)

with open("ward.csv", "w", newline="") as file:
    writer = csv.writer(file)
    writer.writerow(["admitted", "discharged"])
    for stay in zip(admitted.tolist(), discharged.tolist(), strict=True):
        writer.writerow([FIRST_DAY + dt.timedelta(day) if day < DAYS else "" for day in stay])
print(f"wrote {len(admitted):,} stays to ward.csv")
