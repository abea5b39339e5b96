"""What does head-of-line blocking add to the 99th percentile when packets take two paths?

A packet leaves about every millisecond. One in sixteen takes the slow path, and the receiver holds
back every packet that overtakes an earlier one. Longer spells on the slow path shrink the mean
and the buffer, but hardly move the 99th percentile.
"""

import semiq as sq

SLOW_SHARE = 1 / 16
fast, slow = sq.LogNormal(mean=10, cv=0.2), sq.LogNormal(mean=40, cv=0.3)

print("slow spell   mean (ms)   p99 (ms)   p99 in any order   packets held   mean buffer")
for spell in (1, 10, 100):  # packets in a row on the slow path
    back = 1 / spell
    away = back * SLOW_SHARE / (1 - SLOW_SHARE)
    paths = sq.Environment(
        [[1 - away, away], [back, 1 - back]], sq.Gamma(1.5, mean=1), states=["fast", "slow"]
    )
    link = sq.ResequencingQueue(paths, service=[[fast, slow], [fast, slow]])
    latency = link.sojourn()
    print(
        f"{spell:10} {latency.mean():11.1f} {latency.ppf(0.99):10.1f} "
        f"{link.service_time().ppf(0.99):18.1f} {link.resequencing_delay().sf(0):14.0%} "
        f"{link.mean_buffer():13.1f}"
    )
