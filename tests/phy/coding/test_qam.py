import numpy as np
import pytest
from scipy.special import erfc

from phy.coding import BITS, constellation, qam
from phy.coding.ldpc import LLR_LIMIT, LLR_UNIT
from tests.support.qam import axis_bit_errors, exact_error_rate, simulated_error_rate

every_size = pytest.mark.parametrize("bits", BITS)


def labelled_points(bits):
    labels = (np.arange(2**bits)[:, None] >> np.arange(bits)) & 1
    stream = np.pad(-labels.ravel(), (0, 96)).astype(np.int16)
    return labels, qam.map_bits(stream, np.array([bits]), 2**bits)[:, 0]


@every_size
def test_points_have_unit_power_and_neighbours_differ_in_one_bit(bits):
    labels, points = labelled_points(bits)
    order = np.argsort(points)
    np.testing.assert_allclose(points[order], constellation(bits), atol=1e-6)
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1, abs=1e-5)
    grid = labels[order].reshape(-1, 2 ** (bits // 2), bits)
    for axis in (0, 1):
        assert (np.abs(np.diff(grid, axis=axis)).sum(axis=2) == 1).all()


@every_size
def test_soft_bits_equal_a_search_over_all_points(bits):
    rng, noise_var = np.random.default_rng(bits), 2.0**-bits
    labels, points = labelled_points(bits)
    heard = (rng.standard_normal((300, 2)).view(complex) * 0.9).astype(np.complex64)
    squares = np.abs(heard.astype(complex) - points) ** 2 / noise_var
    search = np.transpose([squares[:, one == 1].min(1) - squares[:, one == 0].min(1) for one in labels.T])
    soft = qam.demap(heard, np.array([noise_var], np.float32), np.array([bits]))[:-96].reshape(-1, bits)
    expected = np.clip(search * LLR_UNIT, -LLR_LIMIT, LLR_LIMIT)
    # Exact to a step, but in the few cells where the demapper's chord cuts a corner of the metric.
    assert np.mean(np.abs(soft - expected) <= 1.01) > 0.95
    np.testing.assert_allclose(soft, expected, rtol=0.1, atol=1.01)


@every_size
@pytest.mark.parametrize("snr_over_bits_db", [-4, 3])
def test_uncoded_error_rate_matches_the_closed_form(bits, snr_over_bits_db):
    snr_db, symbols = 3 * bits + snr_over_bits_db, 100_000
    exact = exact_error_rate(bits, snr_db)
    simulated = simulated_error_rate(bits, snr_db, symbols, np.random.default_rng(bits))
    assert simulated == pytest.approx(exact, abs=4 * np.sqrt(exact / symbols / bits))


def test_the_closed_form_gives_the_textbook_rates_for_even_spacing():
    snr = 10.0

    def q(x):
        return erfc(x / np.sqrt(2)) / 2

    assert exact_error_rate(2, 10) == pytest.approx(q(np.sqrt(snr)), rel=1e-5)
    x = np.sqrt(snr / 5)
    sixteen = axis_bit_errors(np.array([-3, -1, 1, 3]) / np.sqrt(10), np.sqrt(0.5 / snr)) / 2
    assert sixteen == pytest.approx((3 * q(x) + 2 * q(3 * x) - q(5 * x)) / 4)


@pytest.mark.parametrize(
    ("value", "noise_var"),
    [*((v, 0.1) for v in (np.nan, np.inf, -np.inf, 3e38)), *((0.5, n) for n in (np.nan, np.inf, -1.0))],
)
def test_unusable_input_is_an_erasure_and_spares_its_neighbours(value, noise_var):
    points = np.array([[1 + 1j, complex(value, value), 1 + 1j]], np.complex64)
    soft = qam.demap(points, np.array([0.1, noise_var, 0.1], np.float32), np.array([2, 12, 2]))[:16]
    assert soft.tolist() == [-LLR_LIMIT] * 2 + [0] * 12 + [-LLR_LIMIT] * 2
