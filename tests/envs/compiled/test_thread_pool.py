import threading
from contextlib import closing
from functools import partial

import pytest

from feedergym.envs.compiled.thread_pool import SpinningPool


@pytest.mark.parametrize("helpers", [1, 40])
def test_every_job_runs_at_once_in_every_round(helpers):
    together, done = threading.Barrier(helpers + 1, timeout=30), []

    def job(number):
        together.wait()
        done.append(number)

    with closing(SpinningPool(helpers)) as pool:
        for _ in range(20):
            pool.run([partial(job, number) for number in range(helpers + 1)])
            assert sorted(done) == list(range(helpers + 1))
            done.clear()


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_is_raised_once_the_others_have_finished(failing):
    done = []

    def slow():
        threading.Event().wait(0.05)
        done.append(1)

    jobs = [slow, slow]
    jobs.insert(failing, lambda: 1 / 0)
    with closing(SpinningPool(2)) as pool:
        with pytest.raises(ZeroDivisionError):
            pool.run(jobs)
        assert len(done) == 2
        pool.run([slow] * 3)
        assert len(done) == 5
