import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import miatx


def children(pid):
    tasks = Path(f"/proc/{pid}/task").glob("*/children")
    return {int(child) for task in tasks for child in task.read_text().split()}


def running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def eventually(holds):
    for _ in range(6000):
        if holds():
            return True
        time.sleep(0.01)
    return False


def test_each_core_has_one_idle_spinner_until_the_block_ends_in_an_error():
    before, spinners = children(os.getpid()), set()
    cores = [[core] for core in sorted(os.sched_getaffinity(0))]

    def look():
        with miatx.keep_awake():
            (helper,) = children(os.getpid()) - before
            spinners.update(children(helper))
            assert eventually(
                lambda: sorted(list(os.sched_getaffinity(p)) for p in spinners) == cores
            )
            assert {os.sched_getscheduler(pid) for pid in spinners} == {os.SCHED_IDLE}
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        look()
    assert os.sched_getscheduler(0) != os.SCHED_IDLE
    assert not any(map(running, spinners))


def test_the_spinning_ends_when_its_owner_is_killed():
    code = "import miatx\nwith miatx.keep_awake(): print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as owner:
        owner.stdout.readline()
        (helper,) = children(owner.pid)
        spinners = children(helper)
        assert any(map(running, spinners))
        owner.kill()
    assert eventually(lambda: not any(map(running, {helper, *spinners})))


def test_a_system_that_cannot_spin_says_so(monkeypatch):
    monkeypatch.setattr(sys, "executable", shutil.which("false"))
    with pytest.raises(miatx.InputError, match="Leave it out"), miatx.keep_awake():
        pass
