"""A connection to one Pluto, on which every call has a deadline and every setting is read back."""

from __future__ import annotations

import errno
import re
import socket
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any
from urllib.parse import urlsplit

from testbed.bench.schema import BenchRadio
from testbed.errors import InputError
from testbed.radios.base import RadioError, Source
from testbed.radios.pluto.checks import libraries

TIMEOUT_S = 1.0
MAX_BURST_SAMPLES = 1 << 22
MUTED_GAIN_DB = -89.75
RATE_TOLERANCE_HZ = 10  # the synthesisers land within a few hertz
_LO_TOLERANCE_HZ = 100
_SETUP_TIMEOUT_S = 5.0  # a new rate or bandwidth runs the transceiver's calibrations
_IIOD_PORT = 30431
_RX_LO, _TX_LO = "altvoltage0", "altvoltage1"
_REMEDIES = {
    errno.EBUSY: "Another program is using it: close that one",
    errno.EINVAL: "It refused a setting: check the profile (a stock Pluto tunes from 325 to 3800 MHz)",
    errno.EACCES: "Install the vendor's udev rules, or reach it by its ip: address",
}
_CHECK_CABLE = "Check its USB cable and its address, and give it half a minute to boot"


class Connection:
    """An open `adi.Pluto`. After any failure it is dropped: libiio would take late replies for new ones."""

    def __init__(self, radio: BenchRadio) -> None:
        self._address = radio.address
        self._sdr: Any = None
        adi, iio = libraries()
        _knock(radio.address)
        with self._translating():
            # Given a URI, pyadi-iio would hide the cause of a failure.
            context = iio.Context(radio.address)
            context.set_timeout(round(TIMEOUT_S * 1000))
            self._sdr = adi.Pluto(context)
        self.name: str = context.attrs.get("hw_model", "ADALM-Pluto")
        self.serial: str = context.attrs.get("hw_serial") or radio.address
        self.source: Source = "emulated" if "emulator" in context.attrs else "hardware"
        if radio.serial and radio.serial != self.serial:
            self.close()
            raise InputError(
                f"the Pluto at {radio.address} has the serial number {self.serial!r}, not {radio.serial!r}. "
                "Check which radio is plugged in where, or correct serial in the bench"
            )

    @property
    def is_open(self) -> bool:
        return self._sdr is not None

    @contextmanager
    def talking(self) -> Iterator[Any]:
        """Yield the `adi.Pluto`, and turn its failures into RadioError."""
        if self._sdr is None:
            raise RadioError(f"the Pluto at {self._address} is closed")
        with self._translating():
            yield self._sdr

    @contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except RadioError:
            raise
        except Exception as error:  # pyadi-iio raises the base class
            self.close()
            remedy = _REMEDIES.get(getattr(error, "errno", 0), _CHECK_CABLE)
            raise RadioError(f"the Pluto at {self._address} failed ({error}). {remedy}") from error

    def expect(self, setting: str, found: Any, asked: float | str, tolerance: float = 0.0) -> None:
        """Refuse a setting that reads back as something else."""
        if not (abs(found - asked) <= tolerance if tolerance else found == asked):
            raise RadioError(
                f"the Pluto at {self._address} was asked for a {setting} of {asked} and took {found}. "
                "Close other programs that use it, then unplug it and plug it in again"
            )

    def configure(self, frequency_hz: float, sample_rate_hz: float, *, sends: bool) -> None:
        """Set the rate, and tune one direction. The transmitter is left muted."""
        rate_hz, lo_hz = round(sample_rate_hz), round(frequency_hz)  # pyadi-iio refuses floats
        self.mute()
        with self.talking() as sdr:
            sdr.ctx.set_timeout(round(_SETUP_TIMEOUT_S * 1000))
            _power_lo(sdr, _TX_LO, on=True)  # the calibrations that follow fail without it
            sdr.tx_lo = lo_hz
            sdr.sample_rate = rate_hz
            # An earlier program may have left these on.
            sdr.rx_dec8_filter_en = sdr.tx_int8_filter_en = False
            sdr.loopback = 0
            if sends:
                sdr.tx_rf_bandwidth = rate_hz
                self.expect("frequency", sdr.tx_lo, lo_hz, _LO_TOLERANCE_HZ)
                self.expect("bandwidth", sdr.tx_rf_bandwidth, rate_hz, 0.2 * rate_hz)
                self.expect("TX interpolation", 8 if sdr.tx_int8_filter_en else 1, 1)
            else:
                self.tune_receiver(frequency_hz, sample_rate_hz)
            self.expect("sample rate", sdr.sample_rate, rate_hz, RATE_TOLERANCE_HZ)
            sdr.ctx.set_timeout(round(TIMEOUT_S * 1000))
        self.mute()

    def tune_receiver(self, frequency_hz: float, sample_rate_hz: float) -> None:
        """Tune the receiving side alone, for manual gain and fresh buffers."""
        with self.talking() as sdr:
            _power_lo(sdr, _RX_LO, on=True)
            sdr.rx_lo, sdr.rx_rf_bandwidth = round(frequency_hz), round(sample_rate_hz)
            sdr.gain_control_mode_chan0 = "manual"
            # Each further kernel buffer would hold samples from before the read.
            sdr._rxadc.set_kernel_buffers_count(1)
            self.expect("frequency", sdr.rx_lo, round(frequency_hz), _LO_TOLERANCE_HZ)
            # An AD9363 holds its filters to 20 MHz.
            self.expect("bandwidth", sdr.rx_rf_bandwidth, round(sample_rate_hz), 0.2 * sample_rate_hz)
            self.expect("gain control", sdr.gain_control_mode_chan0, "manual")
            self.expect("RX decimation", 8 if sdr.rx_dec8_filter_en else 1, 1)

    def unmute(self, gain_db: float) -> float:
        """Start the TX oscillator and set the gain. Returns the gain as read back."""
        with self.talking() as sdr:
            _power_lo(sdr, _TX_LO, on=True)
            sdr.tx_hardwaregain_chan0 = float(gain_db)
            found_db = float(sdr.tx_hardwaregain_chan0)
        self.expect("TX gain", found_db, gain_db, 0.26)
        return found_db

    def mute(self) -> float:
        """Silence the transmitter, whichever program started it, and return when it fell quiet."""
        with self.talking() as sdr:
            sdr.tx_hardwaregain_chan0 = MUTED_GAIN_DB
            quiet_s = time.monotonic()
            _power_lo(sdr, _TX_LO, on=False)  # it leaks at any gain
            sdr.tx_destroy_buffer()
            self.expect("TX gain", sdr.tx_hardwaregain_chan0, MUTED_GAIN_DB, 1.0)
            self.expect("TX power-down", sdr._get_iio_attr(_TX_LO, "powerdown", True), 1)
        return quiet_s

    def close(self) -> None:
        sdr, self._sdr = self._sdr, None
        if sdr is None:
            return
        # Buffers must go before their context, and `adi.Pluto.close` leaves a cyclic one running.
        for buffer in filter(None, (sdr._rxbuf, sdr._txbuf)):
            buffer.cancel()  # or destroying it would wait for a radio that has gone
        buffer = None
        sdr.rx_destroy_buffer()
        sdr.tx_destroy_buffer()
        sdr.close()
        # These hold the context, which a traceback's reference to `sdr` would otherwise keep open.
        sdr._ctrl = sdr._rxadc = sdr._txdac = []


def mute(radio: BenchRadio) -> None:
    """Silence the Pluto's transmitter over a new connection."""
    with closing(Connection(radio)) as connection:
        connection.mute()


def check_burst(samples: int) -> None:
    if samples > MAX_BURST_SAMPLES:
        raise InputError(
            f"a burst of {samples} samples is over the {MAX_BURST_SAMPLES} that a Pluto's buffers hold. "
            "Lower radio.airtime"
        )


def _power_lo(sdr: Any, channel: str, *, on: bool) -> None:
    sdr._set_iio_attr(channel, "powerdown", True, int(not on))


def _knock(address: str) -> None:
    """Refuse an address that would start a search, and fail sooner than libiio's fixed five seconds."""
    if re.fullmatch(r"usb:\d+\.\d+(\.\d+)?|local:", address):
        return
    try:
        bare_ipv6 = address.count(":") > 2 and "[" not in address
        parts = urlsplit(f"//[{address[3:]}]" if bare_ipv6 else f"//{address[3:]}")
        host, port = parts.hostname, parts.port or _IIOD_PORT
    except ValueError:
        host = None
    if not address.startswith("ip:") or not host or not address.isascii():
        raise InputError(
            f"{address!r} does not name one Pluto. Write ip:HOST, ip:HOST:PORT or usb:BUS.DEVICE.5"
        )
    try:
        with socket.create_connection((host, port), TIMEOUT_S) as probe:
            probe.sendall(b"VERSION\r\n")
            if not re.match(rb"\d+\.\d+", probe.recv(64)):
                raise ConnectionError("no iiod answers there")
    except (OSError, UnicodeError) as error:
        if not (isinstance(error, socket.gaierror) and host.endswith(".local")):  # libiio asks Avahi itself
            raise RadioError(f"cannot reach a Pluto at {address} ({error}). {_CHECK_CABLE}") from error
