import time

from feedergym.envs import stopwatch


def test_a_clock_that_ticks_as_on_windows_is_passed_over(monkeypatch):
    exact = time.thread_time
    monkeypatch.setattr(time, "thread_time", lambda: exact() // 0.015625 * 0.015625)
    assert stopwatch._clock.__wrapped__() is time.perf_counter
    monkeypatch.setattr(time, "thread_time", time.perf_counter_ns)
    assert stopwatch._clock.__wrapped__() is time.thread_time
