"""How much capital do clustered storms need, beside as many storms that come one at a time?"""

from pathlib import Path

import semiq as sq

book = sq.load(Path(__file__).with_suffix(".toml"))
weather = book.environment
share = weather.stationary[1]

print("storms a cluster   reserve   VaR 99.5%   correlation of the lines")
for length in (1 / (1 - share), 3, 10):
    # Clusters start less often as they grow, so that the share of storms stays the same.
    starting = share / (1 - share) / length
    chain = [[1 - starting, starting], [1 / length, 1 - 1 / length]]
    model = book.replace(environment=sq.Environment(chain, weather.sojourn, weather.states))
    total, table = model.outstanding(tol=1e-6), model.covariance()
    correlation = table[0, 1] / (table[0, 0] * table[1, 1]) ** 0.5
    print(f"{length:16.1f} {total.mean():9.0f} {total.ppf(0.995):11.0f} {correlation:10.2f}")
