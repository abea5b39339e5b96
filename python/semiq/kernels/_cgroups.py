"""The CPU quota that Linux's control groups, of either version, set on this process."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple


class _Mount(NamedTuple):
    """A folder that shows the group `top` and those below it."""

    version: int
    folder: str
    top: str = "/"


# For sandboxes whose /proc does not list their mounts.
_USUAL_MOUNTS = (
    _Mount(2, "/sys/fs/cgroup"),
    _Mount(1, "/sys/fs/cgroup/cpu"),
    _Mount(1, "/sys/fs/cgroup/cpu,cpuacct"),
    _Mount(1, "/sys/fs/cgroup/cpuacct,cpu"),
)
_QUOTA_FILES = {1: ("cpu.cfs_quota_us", "cpu.cfs_period_us"), 2: ("cpu.max",)}


def _text(path: Path) -> str:
    with suppress(OSError), open(path, encoding="utf-8", errors="surrogateescape") as file:
        return file.read()
    return ""


def _own_groups(root: Path) -> dict[int, str]:
    """By version, the group that rules this process's CPU time."""
    groups = {}
    for controllers, group in re.findall(r"(?m)^\d+:(.*?):(.*)$", _text(root / "proc/self/cgroup")):
        if not controllers:
            groups[2] = group
        elif "cpu" in controllers.split(","):
            groups[1] = group
    return groups


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field)


def _listed_mounts(root: Path) -> Iterator[_Mount]:
    line = r"(?m)^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$"
    for top, folder, kind, options in re.findall(line, _text(root / "proc/self/mountinfo")):
        if kind == "cgroup2" or "cpu" in options.split(","):
            yield _Mount(2 if kind == "cgroup2" else 1, _unescaped(folder), _unescaped(top))


def _quota(folder: Path, version: int) -> float:
    """One group's quota in CPUs. Version 1 says that there is none with -1, and 2 with "max"."""
    with suppress(ValueError):
        quota, period = map(int, " ".join(_text(folder / n) for n in _QUOTA_FILES[version]).split())
        if quota > 0 and period > 0:
            return quota / period
    return math.inf


def cpu_quota(root: Path = Path("/")) -> float:
    """The least quota, in CPUs, of this process's group and those above it; infinite if none."""
    groups, least = _own_groups(root), math.inf
    for mount in {*_listed_mounts(root), *_USUAL_MOUNTS}:
        group = PurePosixPath(groups.get(mount.version, "/"))
        is_shown = group.is_relative_to(mount.top) and ".." not in group.parts
        below_top = group.relative_to(mount.top) if is_shown else PurePosixPath()
        for level in (below_top, *below_top.parents):
            least = min(least, _quota(root / mount.folder.lstrip("/") / level, mount.version))
    return least
