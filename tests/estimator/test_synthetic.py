import numpy as np
import pytest

from estimator.synthetic import draw_trial


def test_the_rx_morphs_first_and_the_noise_has_the_stated_snr():
    trial = draw_trial(np.random.default_rng(0), rx_size=(3, 5), rx_slots=30, snr_db=7)
    sounding = trial.sounding
    assert sounding.csi.shape == (40, 15, 16)
    assert sounding.rx_positions[:, :, 2].any(axis=1).tolist() == [True] * 30 + [False] * 10
    assert sounding.tx_positions[:, :, 2].any(axis=1).tolist() == [False] * 30 + [True] * 10
    noise = np.mean(np.abs(sounding.csi - trial.clean_csi) ** 2)
    assert noise == pytest.approx(sounding.noise_variance, rel=0.05)
    assert np.mean(np.abs(trial.clean_csi) ** 2) / noise == pytest.approx(10**0.7, rel=0.05)


def test_one_seed_gives_the_same_paths_whatever_the_protocol():
    first = draw_trial(np.random.default_rng(3))
    second = draw_trial(np.random.default_rng(3), shapes="sweep", tx_slots=2, snr_db=np.inf)
    np.testing.assert_array_equal(first.unseen_csi, second.unseen_csi)
    np.testing.assert_array_equal(second.sounding.csi, second.clean_csi)


def test_the_frame_is_the_papers():
    t, p, r = 0.7, 1.1, -0.4
    cos, sin = np.cos, np.sin
    frame = [
        [
            cos(t) * cos(p) * cos(r) - sin(p) * sin(r),
            cos(t) * sin(p) * cos(r) + cos(p) * sin(r),
            -sin(t) * cos(r),
        ],
        [
            -cos(t) * cos(p) * sin(r) - sin(p) * cos(r),
            -cos(t) * sin(p) * sin(r) + cos(p) * cos(r),
            sin(t) * sin(r),
        ],
        [sin(t) * cos(p), sin(t) * sin(p), cos(t)],
    ]
    upright = draw_trial(np.random.default_rng(0), rx_orientation=(0, 0, 0)).channel.arrivals
    turned = draw_trial(np.random.default_rng(0), rx_orientation=(t, p, r)).channel.arrivals
    np.testing.assert_allclose(turned, upright @ np.transpose(frame), atol=1e-14)
