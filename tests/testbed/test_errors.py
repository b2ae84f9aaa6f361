import gc
import random
import signal

import pytest

from phy import Waveform
from testbed.errors import plain_interrupts
from testbed.nodes.modem import rehearse


def test_an_interrupt_is_plain_wherever_in_the_modem_it_lands():
    waveform, rng = Waveform.named("wifi"), random.Random(0)
    rehearse(waveform)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    gc.disable()  # a finaliser would swallow the interrupt
    try:
        for _ in range(300):  # about one in twenty lands as a kernel returns
            with pytest.raises(KeyboardInterrupt), plain_interrupts():
                signal.setitimer(signal.ITIMER_REAL, rng.uniform(1e-3, 4e-3))
                for _ in range(100):
                    rehearse(waveform)
    finally:
        gc.enable()
        signal.signal(signal.SIGALRM, before)


def test_a_real_system_error_stays_one():
    with pytest.raises(SystemError), plain_interrupts():
        raise SystemError from ValueError()
