import json
import subprocess
import sys

import numpy as np
import pytest

from estimator import Channel, DataError, estimate
from tests.estimator.scenes import CARRIER, WAVELENGTH, Scene

QUARTER = WAVELENGTH / 4


def test_a_quarter_wavelength_towards_the_path_advances_the_phase_at_either_end():
    channel = Channel([2], [[1, 0, 0]], [[0, 0, 1]], CARRIER)
    rx = [[0, 0, 0], [QUARTER, 0, 0], [0, 0, QUARTER]]
    tx = [[0, 0, 0], [0, 0, QUARTER]]
    assert channel.predict(rx, tx) == pytest.approx(np.array([[2, 2j], [2j, -2], [2, 2j]]))


def test_predict_includes_chains_and_takes_one_shape_for_an_end():
    scene = Scene.random(1, rx_size=(3, 2), tx_size=(2, 2)).spoil_chains(40)
    rx_chains, tx_chains = scene.chains
    paths = scene.gains, scene.arrivals, scene.departures
    channel = Channel(*paths, CARRIER, rx_chains=rx_chains, tx_chains=tx_chains)
    rx, tx = scene.shapes(4, 0)
    np.testing.assert_allclose(channel.predict(rx, tx[0]), scene.matrices(rx, tx))
    with pytest.raises(DataError, match="chain gains were fitted for 6"):
        channel.predict(tx, rx)
    with pytest.raises(DataError, match="4 slots and tx_positions has 2"):
        channel.predict(rx, tx[:2])


@pytest.mark.parametrize(
    ("gains", "arrivals", "message"),
    [
        ([1, 1], [[0, 0, 1]], "arrivals must have shape"),
        ([1], [[0, 0, 2]], "unit vectors"),
        ([np.nan], [[0, 0, 1]], "NaN"),
        ([], [[0, 0, 1]], "at least one"),
    ],
)
def test_bad_paths_are_refused(gains, arrivals, message):
    with pytest.raises(DataError, match=message):
        Channel(gains, arrivals, [[0, 0, 1]], CARRIER)


def test_a_fitted_channel_survives_strict_json():
    scene = Scene.random(2).spoil_chains(10)
    sounding = scene.sound(20, slot_phase=True, tx_slots=0)
    channel = estimate(sounding, 3, slot_phase=True, chain_gains=True, check=scene.sound(20))
    copy = Channel.from_dict(json.loads(json.dumps(channel.to_dict(), allow_nan=False)))
    assert copy.to_dict() == channel.to_dict()
    assert copy.verdict == channel.verdict
    assert copy.verdict.reasons
    shapes = scene.shapes()
    assert np.array_equal(copy.predict(*shapes), channel.predict(*shapes))


def test_from_dict_refuses_other_data():
    with pytest.raises(DataError, match="does not describe a channel"):
        Channel.from_dict({"gains": [[1, 0]]})


def test_the_package_imports_scipy_only_when_it_is_needed():
    code = (
        "import sys, estimator; assert 'scipy' not in sys.modules; "
        "[getattr(estimator, name) for name in estimator.__all__]"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=100)
