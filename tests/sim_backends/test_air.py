"""The simulated air, seen in raw samples and apart from the sounder's processing."""

import io
import math

import numpy as np
import pytest

from drivers.radio.protocols import Burst, Capture
from drivers.radio.sounder import RadioSounder
from sim_backends.radio.devices import connect_sim
from tests.radios import make_bench, make_setup, world_for
from tests.worlds import CARRIER

FLAWS = {"timing_offset": 2e-6, "frequency_offset": 9e3, "phase_drift": 0.2, "retune_phase": True}


def hear(bench, samples, rx_steps=((0, 0),), tx_steps=((0, 0),)):
    """Send a waveform, and capture from the same moment to 64 samples past its end."""
    bench.sounder.tune(CARRIER)
    transmitter, receiver = bench.radios.transmitter, bench.radios.receiver
    start = round(receiver.now() * 10e6) + 1000
    receiver.start(Capture(start, len(samples) + 64, np.array(rx_steps)))
    transmitter.start(Burst(start, np.array([samples], np.complex64), np.array(tx_steps)))
    return receiver.finish().samples[0]


def test_switches_act_at_their_sample():
    bench = make_bench(make_setup((3, 2)), snr=math.inf)
    heard = hear(bench, np.ones(100), [(0, 0), (41, 2)], [(0, 0), (70, 1)])
    matrix = bench.world.path_matrices(CARRIER).sum(axis=0)
    expected = np.repeat([matrix[0, 0], matrix[2, 0], matrix[2, 1], 0], [41, 29, 30, 64])
    np.testing.assert_allclose(heard, expected, atol=1e-6)


def test_switches_leak():
    bench = make_bench(make_setup((2, 2)), snr=math.inf, switch_leakage=-20)
    weights = np.array([1, 0.1])
    expected = weights @ bench.world.path_matrices(CARRIER).sum(axis=0) @ weights
    assert hear(bench, np.ones(32))[5] == pytest.approx(expected, abs=1e-6)


def test_offsets_of_time_frequency_and_dc_have_their_size_and_sign():
    flaws = {"timing_offset": 2e-6, "frequency_offset": 1e4, "dc_offset": 0.5}
    bench = make_bench(make_setup((1, 1)), snr=math.inf, radio=flaws)
    heard = hear(bench, np.ones(320))
    assert abs(heard[0]) == pytest.approx(0.5 * bench.radios.air.element_level)
    signal = heard - heard[0]
    assert np.flatnonzero(np.abs(signal) > 1e-4).tolist() == list(range(20, 340))
    assert np.angle(signal[200] / signal[100]) == pytest.approx(2 * np.pi * 1e4 * 1e-5, abs=1e-4)


def test_the_phase_walks_at_its_rate():
    bench = make_bench(make_setup((1, 1), clocks="one"), snr=math.inf, radio={"phase_drift": 0.1})
    values, times = [], []
    for _ in range(400):
        values.append(hear(bench, np.ones(32))[0])
        times.append(bench.world.clock.now())
    steps = np.diff(np.unwrap(np.angle(values))) / np.sqrt(np.diff(times))
    assert steps.std() == pytest.approx(0.1, rel=0.15)


def test_the_same_seeds_give_the_same_samples():
    def samples(noise_seed):
        bench = make_bench(make_setup((2, 2)), noise_seed=noise_seed, radio=FLAWS)
        return hear(bench, np.ones(64))

    np.testing.assert_array_equal(samples(1), samples(1))
    assert not np.allclose(samples(1), samples(2))


def test_a_cable_that_does_not_exist_is_refused():
    with pytest.raises(ValueError, match=r"sim\.radio\.tx_cables.*16"):
        make_bench(radio={"tx_cables": {"dead": (16,)}})


@pytest.mark.parametrize(
    "wiring", [{"clocks": "internal"}, {"switches": ("gpio", "slow"), "reference_path": True}]
)
def test_two_airs_joined_by_the_tx_state_equal_one(wiring):
    setup = make_setup((4, 3), **wiring)
    one = make_bench(setup, radio=FLAWS)
    rx_world = world_for(setup, radio=FLAWS)
    rx_side = connect_sim(setup, rx_world)
    tx_side = connect_sim(setup, world_for(setup, clock=rx_world.clock, radio=FLAWS))
    finish = rx_side.receiver.finish

    def finish_after_a_message():
        state, message = tx_side.air.tx_state(), io.BytesIO()
        np.savez(message, **{k: v for k, v in state.items() if isinstance(v, np.ndarray)})
        assert all(v is None or isinstance(v, int | float | np.ndarray) for v in state.values())
        message.seek(0)
        rx_side.air.restore_tx(state | dict(np.load(message, allow_pickle=False)))
        return finish()

    rx_side.receiver.finish = finish_after_a_message
    switches = {"rx": rx_side.switches["rx"], "tx": tx_side.switches["tx"]}
    split = RadioSounder(setup, tx_side.transmitter, rx_side.receiver, switches, rx_world.clock)
    for sounder in (one.sounder, split):
        sounder.begin_round(CARRIER)
    np.testing.assert_array_equal(split.sound().tones, one.sounder.sound().tones)
