"""No output destroys another file, streams are written in place, and private files stay so."""

import io
import json
import os
import stat
import struct
import subprocess
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

import semiq as sq
from made_logs import regime_log
from semiq._cli import main

on_posix = pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and modes")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc or access lists")

MEASURED = {"law": "empirical", "file": "../law.csv", "column": "time"}
MODEL = {
    "model": "infinite_server",
    "environment": {"generator": [[0]]},
    "arrival_rate": 1,
    "service": {"law": "mixture", "weights": [1], "laws": [MEASURED]},
}
QUEUE = sq.InfiniteServerQueue(sq.Environment.from_generator([[0]]), 1, sq.Exponential(mean=2))
SOLVE = "solve models/queue.json"
SIMULATE = "simulate models/queue.json -n 1000"
SWEEP = "sweep models/queue.json --vary speed=1,2,4 --workers 1"
FIT = "fit log.csv --start began --duration took --states 1 --no-backtest"
# Each option that writes, and how its output begins.
WRITERS = {
    f"{SOLVE} --csv": b"count,pmf",
    f"{SOLVE} --plot": b"\x89PNG",
    f"{SIMULATE} --csv": b"count,pmf",
    f"{SWEEP} -o": b"point,speed",
    f"{FIT} -o": b"format = 1",
    f"{FIT} --csv": b"log,table",
    f"{FIT} --report": b"<!DOCTYPE",
}


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("models").mkdir()
    Path("models/queue.json").write_text(json.dumps(MODEL))
    Path("law.csv").write_text("time\n1\n2\n")
    log = regime_log(300)
    pd.DataFrame({"began": log.start, "took": log.duration}).to_csv("log.csv")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def refusal(capsys, monkeypatch):
    """The message of a command that must stop before any work, and change no file."""

    def run(line):
        for work in ("occupancy", "simulate"):
            monkeypatch.setattr(sq.InfiniteServerQueue, work, lambda *_: pytest.fail("it ran"))
        before = contents()
        assert main(line.split()) == 2
        assert contents() == before
        return capsys.readouterr().err

    return run


@on_posix
@pytest.mark.parametrize("command", WRITERS)
def test_no_name_of_an_input_is_written_to(command, refusal):
    roles = {"law.csv": "samples for service.laws[0]", "models/queue.json": "is the model file"}
    for name, role in ({"log.csv": "is the log"} if command.startswith("fit") else roles).items():
        os.symlink(name, "soft")
        os.link(name, "hard")
        with open(name, "a") as file:
            names = [name, f"{name}/", f"none/../{name}", os.path.abspath(name), "soft", "hard"]
            for other in [*names, f"/dev/fd/{file.fileno()}"]:
                assert role in refusal(f"{command} {other}")
        os.unlink("soft")
        os.unlink("hard")


def test_a_log_named_from_home_is_not_written_to(refusal, monkeypatch, tmp_path):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    assert "is the log" in refusal(f"{FIT.replace('log.csv', '~/log.csv')} --csv log.csv")


@on_posix
def test_outputs_do_not_share_a_file(refusal):
    os.symlink("new.png", "link.png")
    assert "also given for --csv" in refusal(f"{SOLVE} --csv new.png --plot link.png")
    assert "also given for --csv" in refusal(f"{SIMULATE} --csv ./new.png --plot new.png")
    assert "also given for --output" in refusal(f"{FIT} -o new.json --csv models/../new.json")
    with open("new.png", "w") as file:
        stream = f"/dev/fd/{file.fileno()}"
        assert "also given" in refusal(f"{SOLVE} --csv {stream} --plot new.png")
        assert "also given" in refusal(f"{FIT} --report new.png --csv {stream}")


@on_posix
def test_an_output_that_would_fail_is_refused_first(refusal):
    assert ".toml or .json" in refusal(f"{FIT} -o model.txt")
    assert ".png" in refusal(f"{SOLVE} --csv new.csv --plot new.docx")
    assert "no folder" in refusal(f"{SWEEP} -o nowhere/new.csv")
    with open(os.devnull) as file:
        assert "not open for writing" in refusal(f"{SOLVE} --csv /dev/fd/{file.fileno()}")


def test_the_library_does_not_write_over_what_it_read(monkeypatch):
    before, log = contents(), sq.read_log("log.csv", "began", duration="took")
    fitted = sq.fit(log.split(0.95)[0], states=1)
    for name in ("law.csv", "models/queue.json"):
        with pytest.raises(sq.ModelError, match="other than this sweep"):
            sq.sweep(sq.load("models/queue.json"), {"speed": [1]}, output=name)
    with monkeypatch.context() as elsewhere, pytest.raises(sq.ModelError, match="is the log"):
        elsewhere.chdir("models")
        sq.write_report("../log.csv", fitted)
    assert contents() == before


@on_posix
@pytest.mark.parametrize("command", WRITERS)
def test_an_open_file_is_added_to(command):
    with open("app.log", "wb", buffering=0) as file:
        file.write(b"earlier\n")
        assert main([*command.split(), f"/dev/fd/{file.fileno()}"]) == 0
        file.write(b"later\n")
    written = Path("app.log").read_bytes()
    assert written.startswith(b"earlier\n" + WRITERS[command]) and written.endswith(b"later\n")


@on_linux
def test_every_name_of_a_descriptor_is_a_stream():
    with open("app.log", "a") as file:
        os.symlink(f"/dev/fd/{file.fileno()}", "link.toml")
        owners = ("self", "thread-self", os.getpid())
        for name in ["link.toml", *(f"/proc/{owner}/fd/{file.fileno()}" for owner in owners)]:
            QUEUE.save(name)
    assert Path("app.log").read_text().count("format = 1") == 4


@on_posix
@pytest.mark.parametrize("command", [f"{SOLVE} --csv", f"{SWEEP} --workers 2 -o"])
def test_a_named_pipe_gets_the_same_as_a_file(command):
    os.mkfifo("pipe")
    assert main([*command.split(), "file.csv"]) == 0
    reader = os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)
    assert main([*command.split(), "pipe"]) == 0
    with open(reader, "rb") as pipe:
        assert pipe.read() == Path("file.csv").read_bytes()
    assert Path("pipe").is_fifo()


@on_posix
def test_outputs_may_share_a_device():
    assert main(f"{FIT} -o /dev/null --csv /dev/null".split()) == 0
    assert Path("/dev/null").is_char_device()


@on_posix
def test_an_interrupted_sweep_streams_every_finished_row():
    class InterruptedPool(ThreadPoolExecutor):
        def submit(self, *arguments):
            if arguments[-1] == [{"speed": 1}]:
                return Future()
            if arguments[-1] == [{"speed": 3}]:
                raise KeyboardInterrupt
            return super().submit(*arguments)

    with (
        open("out.csv", "w") as file,
        InterruptedPool(1) as pool,
        pytest.raises(KeyboardInterrupt),
    ):
        sq.sweep(QUEUE, {"speed": [1, 2, 3]}, output=f"/dev/fd/{file.fileno()}", executor=pool)
    assert pd.read_csv("out.csv")[["speed", "mean"]].values.tolist() == [[2, pytest.approx(1)]]


@on_posix
def test_standard_output_keeps_its_lines_in_order():
    script = f"""
from semiq._cli import main
print("printed")
assert main("{SOLVE} --csv /dev/stdout".split()) == 0
assert main("{SOLVE} --csv app.log".split()) == 2
assert main("{SOLVE} --csv /dev/stderr --json".split()) == 0
assert main("{SWEEP} -o /dev/stdout".split()) == 0
"""
    Path("app.log").write_text("earlier\n")
    with open("app.log", "a") as file:
        done = subprocess.run([sys.executable, "-c", script], stdout=file, stderr=subprocess.PIPE)
    text, told = Path("app.log").read_text(), done.stderr.decode()
    assert done.returncode == 0, told
    assert text.startswith("earlier\nprinted\ncount,pmf") and "Method:" in text
    table = pd.read_csv(io.StringIO(text[text.index("point,speed") :]))
    assert table["mean"].tolist() == pytest.approx([1.5, 0.75, 0.375])
    assert all(part in told for part in ("where standard output goes", "count,pmf", "3 of 3"))


def mode(file):
    return stat.S_IMODE(os.stat(file).st_mode)


@pytest.fixture
def umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@on_posix
@pytest.mark.parametrize("old", [0o600, 0o640, 0o400, 0o666])
def test_a_temporary_is_never_more_open_than_its_target(old, umask, monkeypatch):
    QUEUE.save("model.toml")
    os.chmod("model.toml", old)
    created, real_open = [], os.open

    def watched_open(*arguments):
        descriptor = real_open(*arguments)
        created.append(mode(descriptor))
        return descriptor

    monkeypatch.setattr(os, "open", watched_open)
    QUEUE.save("model.toml")
    assert created == [old & 0o600]
    assert mode("model.toml") == old


@on_posix
@pytest.mark.parametrize("mask", [0o002, 0o077])
def test_a_new_file_honours_the_umask(mask, umask):
    os.umask(mask)
    QUEUE.save("model.toml")
    assert mode("model.toml") == 0o666 & ~mask


@on_posix
def test_a_file_is_not_opened_to_another_group(monkeypatch):
    QUEUE.save("model.toml")
    os.chmod("model.toml", 0o640)
    group = next(g for g in [*os.getgroups(), 4321] if g != os.stat("model.toml").st_gid)
    try:
        os.chown("model.toml", -1, group)
    except PermissionError:
        pytest.skip("the user is in one group only")
    QUEUE.save("model.toml")
    assert (os.stat("model.toml").st_gid, mode("model.toml")) == (group, 0o640)
    monkeypatch.setattr(os, "fchown", lambda *_: None)
    QUEUE.save("model.toml")
    assert mode("model.toml") == 0o600


@on_linux
def test_an_access_list_is_neither_lost_nor_gained():
    # The owner and one more user may read; the group and others may not.
    entries = [(0x01, 6, -1), (0x02, 4, 4321), (0x04, 0, -1), (0x10, 4, -1), (0x20, 0, -1)]
    listed = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    for name in ("listed.toml", "plain.toml"):
        QUEUE.save(name)
    try:
        os.setxattr("listed.toml", "system.posix_acl_access", listed)
    except OSError:
        pytest.skip("the file system has no access lists")
    os.setxattr(".", "system.posix_acl_default", listed)
    for name in ("listed.toml", "plain.toml"):
        QUEUE.save(name)
    assert os.getxattr("listed.toml", "system.posix_acl_access") == listed
    assert "system.posix_acl_access" not in os.listxattr("plain.toml")
