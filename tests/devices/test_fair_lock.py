import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import ROOT, eventually, posix_only

import irsctl
from irsctl.devices.fair_lock import FairLock


@posix_only
def test_every_thread_goes_on_after_each_of_a_thousand_interrupts():
    command = [sys.executable, ROOT / "tests" / "support" / "interrupts.py", "1000"]
    assert subprocess.check_output(command, text=True, timeout=110).strip() == "1000"


def test_threads_are_served_in_order_and_give_up_at_the_deadline():
    lock, order, go = FairLock(30), [], threading.Event()
    with ThreadPoolExecutor(5) as pool:
        for number in range(5):
            pool.submit(lock.run, lambda number=number: go.wait(30) and order.append(number))
            eventually(lambda number=number: len(lock._queue) > number)
        lock.timeout_s = 0.05
        with pytest.raises(irsctl.DeviceError, match="other threads kept the tiles busy"):
            lock.run(lambda: order.append("late"))
        go.set()
    assert order == [0, 1, 2, 3, 4]
