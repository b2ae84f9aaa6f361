"""Our coded modem beside liquid-dsp's uncoded one, at 64-QAM on one core. Needs cc and libliquid-dev."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from phy import BurstLayout, DataReceiver, Tag, Waveform, coding, data_burst, plan_slot

CODE, BITS = coding.CODE_RATES.index(5 / 6), 6
SURPLUS_DB = 1.0  # over the SNR table
SNR = 10 ** ((coding.snr_table()[2][CODE, coding.BITS.index(BITS)] + SURPLUS_DB) / 10)
OFFSET_HZ = 50e3
BURST_S = 20e-3
READ_SAMPLES = 1 << 16
ROUNDS = 100
TRANSMIT_RATIO, RECEIVE_RATIO = 1.0, 2.0


@dataclass(frozen=True)
class Round:
    transmit_s: float
    receive_s: float
    samples: float
    passed: float  # the share of blocks, or of liquid's frames


def liquid(folder: str) -> Callable[[], Round]:
    program, source = Path(folder, "modem_liquid"), Path(__file__).with_name("modem_liquid.c")
    try:
        subprocess.run(["cc", "-O2", source, "-o", program, "-lliquid", "-lm"], check=True)
    except (OSError, subprocess.CalledProcessError):
        sys.exit("cannot build the liquid-dsp driver: install a C compiler and libliquid-dev")
    return lambda: Round(*map(float, subprocess.check_output([program]).split()))


def ours(name: str) -> Callable[[], Round]:
    """One view fills every subcarrier, so the receiver decodes all that is sent."""
    rng, waveform, tag = np.random.default_rng(0), Waveform.named(name), Tag(1, 2, 3)
    count, shape = waveform.data_subcarriers.size, BurstLayout.fit(waveform, BURST_S, 1000)
    frame_bytes = shape.symbols * count * BITS // 8
    while coding.coded_bits(frame_bytes, CODE) > shape.symbols * count * BITS:
        frame_bytes -= 1
    layout = BurstLayout.fit(waveform, BURST_S, shape.frames * frame_bytes)
    plan = plan_slot(layout, [0] * count, [BITS] * count, [1.0] * count, [CODE], [[SNR] * count], [[0]])
    payloads = rng.integers(0, 256, (1, layout.payload_bytes), np.uint8)

    def run() -> Round:
        start_s = time.process_time()
        sent = data_burst(layout, plan, tag, payloads)
        transmit_s = time.process_time() - start_s

        air = np.pad(sent, 777)
        air *= np.exp(2j * np.pi * OFFSET_HZ / waveform.sample_rate_hz * np.arange(air.size))
        noise = rng.standard_normal(2 * air.size, np.float32).view(np.complex64)
        air += noise * np.float32(np.sqrt(waveform.fft_size / SNR / 2))

        start_s = time.process_time()
        receiver = DataReceiver(layout, plan, tag, [0])
        for at in range(0, air.size, READ_SAMPLES):
            receiver.feed(air[at : at + READ_SAMPLES])
        [view] = receiver.result().views
        receive_s = time.process_time() - start_s
        right = np.logical_and.reduceat(view.payload == payloads[0], view.edges[:-1])
        return Round(transmit_s, receive_s, sent.size, float(np.mean(view.ok & right)))

    return run


def coding_speeds() -> tuple[float, ...]:
    """Encoder and decoder alone, in coded Mbit/s, for one view's frame on 16 subcarriers."""
    rng, bits, size = np.random.default_rng(0), np.full(16, BITS), 4648
    payload, coded = rng.integers(0, 256, size, np.uint8), coding.coded_bits(size, CODE)
    symbols, noise_var = -(-coded // bits.sum()), np.full(bits.size, 1 / SNR)
    noise = rng.standard_normal((symbols, 2 * bits.size)).view(complex) / np.sqrt(2 * SNR)
    heard = (coding.encode(payload, CODE, bits, symbols) + noise).astype(np.complex64)
    calls = (
        lambda: coding.encode(payload, CODE, bits, symbols),
        lambda: coding.decode(heard, noise_var, bits, CODE, size),
    )
    return tuple(
        coded * 10 / min(timeit.repeat(call, timer=time.process_time, repeat=100, number=10)) / 1e6
        for call in calls
    )


def speeds(rounds: list[Round]) -> np.ndarray:
    """Transmitter and receiver MS/s of CPU time, each in its best round."""
    return np.max([(r.samples / r.transmit_s, r.samples / r.receive_s) for r in rounds], axis=0) / 1e6


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        modems = {"liquid-dsp": liquid(folder), "wifi": ours("wifi"), "full64": ours("full64")}
        rounds: dict[str, list[Round]] = {name: [] for name in modems}
        for _ in range(ROUNDS):  # in turns, so that all meet the same machine
            for name, run in modems.items():
                rounds[name].append(run())
    print(f"64-QAM. liquid-dsp: uncoded, no noise. Ours: rate 5/6, {SURPLUS_DB:g} dB over the SNR table.")
    print(f"{'':12}{'transmit MS/s':>14}{'ratio':>7}{'receive MS/s':>14}{'ratio':>7}{'passed':>9}")
    met = True
    for name, results in rounds.items():
        (transmit, receive), ratios = speeds(results), speeds(results) / speeds(rounds["liquid-dsp"])
        passed = np.mean([result.passed for result in results])
        print(f"{name:12}{transmit:14.1f}{ratios[0]:7.2f}{receive:14.1f}{ratios[1]:7.2f}{passed:9.2%}")
        met &= passed >= 0.99 and (name == "liquid-dsp" or all(ratios >= (TRANSMIT_RATIO, RECEIVE_RATIO)))
    print("Coding alone, in coded Mbit/s: encode {:.0f}, decode {:.0f}".format(*coding_speeds()))
    print(f"Targets: {TRANSMIT_RATIO:g} and {RECEIVE_RATIO:g} times liquid-dsp: {'met' if met else 'MISSED'}")
    sys.exit(not met)


if __name__ == "__main__":
    main()
