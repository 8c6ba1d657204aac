"""Who gets the line, on a fake clock."""

from collections import Counter
from itertools import pairwise

import pytest

from bridge.lines.jobs import Job, Role, Target, Turn
from bridge.lines.scheduler import Scheduler
from bridge.maps.profile import Request
from bridge.maps.replies import Layout
from bridge.protocols import PROTOCOLS

TIMEOUT, EXCHANGE = 0.25, 0.02


def job(address, body=b"poll", protocol="modbus", due=0.0, **keys):
    target = Target(str(address), PROTOCOLS[protocol], address)
    return Job(target, (Request(body, Layout([])),), due, **keys)


def write(address, due=0.0):
    return job(address, b"write", due=due, turn=Turn(1e9))


def run(jobs, seconds=600):
    """Each job is asked for again as soon as it is done. Returns when each ran, and how long."""
    scheduler, now, history = Scheduler(TIMEOUT), 1.0, []
    scheduler.jobs += jobs
    while now < seconds:
        taken = scheduler.take(now)
        if not isinstance(taken, Job):
            now = taken
            continue
        is_dead = taken.role is Role.PROBE
        duration = TIMEOUT if is_dead else EXCHANGE
        scheduler.finish(taken, now, now + duration, b"poll" if is_dead else None)
        history.append((taken, now, duration))
        taken.due = now = now + duration
        if taken.turn:
            scheduler.release(taken.turn)
        scheduler.jobs.append(taken)
    return history


def share(history, condition):
    return sum(took for each, _, took in history if condition(each)) / history[-1][1]


def test_a_write_goes_before_every_waiting_poll():
    scheduler, urgent = Scheduler(TIMEOUT), write(1, due=99)
    scheduler.jobs += [job(address) for address in range(1, 17)] + [urgent]
    assert scheduler.take(100) is urgent


def test_polls_keep_a_third_under_a_flood_of_writes():
    history = run([job(1), job(2), *(write(3) for _ in range(10))])
    assert 1 / 3 < share(history, lambda each: not each.turn) < 0.45


@pytest.mark.parametrize("dead", [1, 4, 15])
def test_dead_devices_together_take_at_most_a_tenth(dead):
    history = run([job(n, role=Role.PROBE if n <= dead else Role.POLL) for n in range(1, 17)])
    assert 0.03 < share(history, lambda each: each.role is Role.PROBE) < 0.1
    assert len({each for each, _, _ in history}) == 16


@pytest.mark.parametrize("living", [0, 15])
def test_a_lone_dead_device_is_tried_well_within_ten_seconds(living):
    history = run([job(100, role=Role.PROBE), *(job(n + 1) for n in range(living))])
    tries = [at for each, at, _ in history if each.role is Role.PROBE]
    assert max(b - a for a, b in pairwise(tries)) < 5


def test_no_device_starves():
    polls = Counter(each for each, _, _ in run([job(n) for n in range(1, 17)], 60))
    assert max(polls.values()) - min(polls.values()) <= 1


@pytest.mark.parametrize("protocol", ["modbus", "spinel66", "at"])
def test_after_a_time_out_a_device_is_asked_nothing_different_while_the_line_serves_on(protocol):
    scheduler = Scheduler(TIMEOUT)
    scheduler.finish(job(1, protocol=protocol), 9.75, 10, missed=b"poll")
    different, other = job(1, b"other", protocol), job(2, protocol=protocol, due=5)
    scheduler.jobs += [different, other]
    assert [scheduler.take(10), scheduler.take(10.49)] == [other, 10 + 2 * TIMEOUT]
    assert scheduler.take(10.5) is different


def test_the_reply_to_a_retry_may_still_come_after_the_late_one():
    scheduler = Scheduler(TIMEOUT)
    scheduler.finish(job(1), 9.75, 10, missed=b"poll")
    scheduler.jobs.append(retry := job(1, is_retry=True))
    assert scheduler.take(10) is retry
    scheduler.finish(retry, 10, 10.1, missed=None)
    scheduler.jobs.append(job(1, b"other"))
    assert scheduler.take(10.6) == pytest.approx(10.1 + 3 * TIMEOUT)


def test_spinel_97_needs_no_such_wait():
    scheduler = Scheduler(TIMEOUT)
    scheduler.finish(job(1, protocol="spinel97"), 9.75, 10, missed=b"poll")
    scheduler.jobs.append(different := job(1, b"other", "spinel97"))
    assert scheduler.take(10) is different


def test_a_master_that_keeps_asking_a_dead_slave_leaves_other_dead_their_turn():
    asked = job(30, role=Role.PROBE, turn=Turn(1e9, is_write=False))
    tries = Counter(each for each, _, _ in run([asked, job(1, role=Role.PROBE), job(2)], 60))
    assert min(tries.values()) >= 6


def test_a_reopened_line_remembers_what_is_unanswered():
    old, new = Scheduler(TIMEOUT), Scheduler(1)
    old.finish(job(1), 9.75, 10, missed=b"poll")
    new.inherit(old)
    new.jobs.append(job(1, b"other"))
    assert new.take(10) == 9.75 + 3
