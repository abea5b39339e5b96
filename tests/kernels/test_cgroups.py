"""The CPU quota, read from made-up /proc and /sys folders."""

import math
import os

import pytest

from semiq.kernels import _backend
from semiq.kernels._cgroups import cpu_quota

GROUP, MOUNTS = "proc/self/cgroup", "proc/self/mountinfo"


def v1(folder, quota, period=100_000):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": period}


def v2(folder, quota):
    return {f"{folder}/cpu.max": f"{quota} 100000"}


MACHINES = {
    "no control groups": ({}, math.inf),
    "v2": (v2("sys/fs/cgroup", 150_000), 1.5),
    "v2 without a quota": (v2("sys/fs/cgroup", "max"), math.inf),
    "v1": (v1("sys/fs/cgroup/cpu", 100_000, 50_000), 2),
    "v1 without a quota": (v1("sys/fs/cgroup/cpu", -1), math.inf),
    "v1 beside cpuacct": (v1("sys/fs/cgroup/cpu,cpuacct", 50_000), 0.5),
    "v1 in a container that is told the host's path": (
        {GROUP: "4:cpu,cpuacct:/docker/abc", **v1("sys/fs/cgroup/cpu,cpuacct", 300_000)},
        3,
    ),
    "v1 nested, beside other controllers and v2": (
        {
            GROUP: "5:cpu,cpuacct:/jobs/a\n3:cpuset:/jobs/b\n0::/jobs/b",
            **v1("sys/fs/cgroup/cpu", -1),
            **v1("sys/fs/cgroup/cpu/jobs", 400_000),
            **v1("sys/fs/cgroup/cpu/jobs/a", 200_000),
            **v1("sys/fs/cgroup/cpu/jobs/b", 100_000),
        },
        2,
    ),
    "v2 nested, under a tighter parent": (
        {
            GROUP: "0::/jobs/a/step",
            **v2("sys/fs/cgroup/jobs", 200_000),
            **v2("sys/fs/cgroup/jobs/a", 800_000),
            **v2("sys/fs/cgroup/jobs/a/step", "max"),
        },
        2,
    ),
    "part of the tree, mounted elsewhere": (
        {
            GROUP: "2:cpuacct,cpu:/docker/abc/inner",
            MOUNTS: r"33 32 0:30 /docker/abc /my\040groups rw shared:9 - cgroup x rw,cpuacct,cpu",
            **v1("my groups", 400_000),
            **v1("my groups/inner", 100_000),
        },
        1,
    ),
    "a group outside the namespace": (
        {GROUP: "0::/../other", **v2("sys/fs/cgroup", "max"), **v2("sys/fs/other", 100_000)},
        math.inf,
    ),
    "damaged files": (
        {GROUP: "?", MOUNTS: "?", **v2("sys/fs/cgroup", ""), **v1("sys/fs/cgroup/cpu", 5, 0)},
        math.inf,
    ),
}


@pytest.mark.parametrize("name", MACHINES)
def test_the_quota_is_the_least_that_applies(tmp_path, name):
    files, quota = MACHINES[name]
    for path, content in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{content}\n")
    assert cpu_quota(tmp_path) == quota


@pytest.mark.parametrize(("quota", "cpus"), [(0.2, 1), (2, 2), (2.5, 3), (64, 8), (math.inf, 8)])
def test_a_quota_is_rounded_up_and_never_adds_cpus(monkeypatch, quota, cpus):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(_backend, "cpu_quota", lambda: quota)
    assert _backend.allowed_cpus() == cpus
