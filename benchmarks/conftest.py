"""After pytest-benchmark's tables, print the ratios and other figures that the docs quote."""

from collections import defaultdict


def pytest_terminal_summary(terminalreporter, config):
    groups = defaultdict(list)
    for bench in config._benchmarksession.benchmarks:
        if bench.stats.data:
            groups[bench.group].append(bench)
    terminalreporter.section("least times, and ratios to the fastest of each group")
    for group, members in groups.items():
        terminalreporter.write_line(str(group))
        fastest = min(bench.stats.min for bench in members)
        for bench in members:
            extras = ", ".join(
                f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}"
                for key, value in bench.extra_info.items()
            )
            time, ratio = 1e3 * bench.stats.min, bench.stats.min / fastest
            terminalreporter.write_line(f"  {time:10.3f} ms {ratio:7.1f}x  {bench.param}  {extras}")
