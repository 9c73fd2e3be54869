"""How the benchmarks time their calls, on a simulated clock."""

import math

import pytest

from benchmarks import protocol


class Machine:
    """Stands in for the time module. Work takes twice as long while a thread spins."""

    def __init__(self):
        self.now = self.used = self.spins_until = 0.0

    def perf_counter(self):
        return self.now

    def process_time(self):
        return self.used

    def sleep(self, seconds):
        self.used += min(seconds, max(self.spins_until - self.now, 0))
        self.now += seconds

    def work(self, seconds, spin=0.0):
        self.sleep(seconds * (2 if self.now < self.spins_until else 1))
        self.spins_until = max(self.spins_until, self.now + spin)


@pytest.mark.parametrize(("spin", "expected"), [(0, 0.05), (0.1, 0.05), (math.inf, 0.1)])
def test_a_race_waits_for_a_spinning_thread_but_not_for_ever(monkeypatch, tmp_path, spin, expected):
    monkeypatch.setattr(protocol, "time", machine := Machine())
    calls = {"ours": lambda: machine.work(0.05), "peer": lambda: machine.work(0.05, spin)}
    times = protocol.race(calls, protocol.Run(tmp_path, tmp_path, quick=False))
    assert times == pytest.approx({"ours": expected, "peer": expected})
