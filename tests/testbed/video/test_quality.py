import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from testbed.video.picture import from_420, from_rgb, to_420
from testbed.video.quality import MAX_PSNR_DB, compare, psnr_db


def plain_ssim(a, b):
    def mean(values):
        return gaussian_filter(values, 1.5, radius=5)[5:-5, 5:-5]

    a, b = a.astype(float), b.astype(float)
    mean_a, mean_b, c1, c2 = mean(a), mean(b), 2.55**2, 7.65**2
    variances = mean(a * a) - mean_a**2 + mean(b * b) - mean_b**2
    luminance = (2 * mean_a * mean_b + c1) / (mean_a**2 + mean_b**2 + c1)
    return np.mean(luminance * (2 * (mean(a * b) - mean_a * mean_b) + c2) / (variances + c2))


@pytest.mark.parametrize("noise", [0.5, 5, 80])
def test_scores_agree_with_plain_versions(scene, psnr, noise):
    clean = scene.exact(0, 2).texture[:201, :77, 0]
    noisy = np.clip(clean + np.random.default_rng(0).normal(3, noise, clean.shape), 0, 255).astype(np.uint8)
    error, ssim = compare(noisy, clean)
    assert psnr_db(error) == pytest.approx(psnr(noisy, clean), abs=1e-6)
    assert ssim == pytest.approx(plain_ssim(noisy, clean), abs=1e-4)


def test_equal_pictures_score_a_finite_best(scene):
    luma = scene.exact(0, 2).texture[..., 0]
    error, ssim = compare(luma, luma)
    assert (psnr_db(error), ssim) == (MAX_PSNR_DB, pytest.approx(1, abs=1e-5))


def test_colour_bars_have_their_standard_values():
    bars = np.array([[255, 255, 255], [0, 0, 0], [255, 0, 0], [0, 0, 255]])
    assert np.rint(from_rgb(bars)).tolist() == [
        [235, 128, 128],
        [16, 128, 128],
        [81, 90, 240],
        [41, 240, 110],
    ]


def test_chroma_is_averaged_and_then_stable():
    texture = np.random.default_rng(0).integers(0, 256, (6, 10, 3), np.uint8)
    planes = to_420(texture)
    chroma = np.floor(texture.reshape(3, 2, 5, 2, 3).mean(axis=(1, 3)) + 0.5)
    assert planes.ravel().tolist() == [*texture[..., 0].flat, *chroma[..., 1].flat, *chroma[..., 2].flat]
    assert np.array_equal(to_420(from_420(planes)), planes)
