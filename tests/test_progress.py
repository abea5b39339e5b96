import io
import sys
import threading

import pytest

from semiq._basics import progress


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.written = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        self.written.set()
        return super().write(text)


@pytest.fixture
def at_once(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET", 0)
    monkeypatch.setattr(progress, "_REDRAW", 0.001)


def test_long_work_counts_its_seconds_and_leaves_a_clean_line(at_once, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with pytest.raises(KeyboardInterrupt), progress.waiting("solving"):
        assert terminal.written.wait(60)
        raise KeyboardInterrupt
    first, *_, last = filter(None, terminal.getvalue().split("\r"))
    assert first.startswith("solving: ") and last.isspace() and len(last) >= len(first)


def test_a_bar_shows_the_share_done(at_once, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with progress.Progress("sweep", 4) as bar:
        bar.advance(2)
    assert "sweep [############............] 2/4" in terminal.getvalue()


def test_nothing_goes_to_a_pipe(at_once, capsys):
    with progress.waiting("solving"), progress.Progress("sweep", 4) as bar:
        bar.advance()
    assert capsys.readouterr().err == ""
