"""The `sim_bench` fixture, which pytest finds wherever fim-hil is installed."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

import hil

if TYPE_CHECKING:
    from hil.config.campaign import Campaign


@dataclass(frozen=True)
class SimBench:
    """The files of `hil init` in a temporary folder. Both mappings override dotted keys."""

    folder: Path

    def load(
        self, campaign: Mapping[str, Any] | None = None, bench: Mapping[str, Any] | None = None
    ) -> "Campaign":
        loaded = hil.load_bench(self.folder / "bench.toml", bench)
        return hil.load_campaign(self.folder / "campaign.toml", campaign, loaded)

    def run(
        self,
        campaign: Mapping[str, Any] | None = None,
        bench: Mapping[str, Any] | None = None,
        *,
        emulated: bool = False,
    ) -> "hil.Run":
        """Measure into a new folder. With `emulated`, through the real drivers."""
        out = next(path for n in count(1) if not (path := self.folder / f"run{n}").exists())
        backend = "emulated" if emulated else "sim"
        return hil.run_campaign(self.load(campaign, bench), out, backend=backend)


@pytest.fixture
def sim_bench(tmp_path: Path) -> SimBench:
    """A simulated bench: `sim_bench.run({"rounds": 2}, {"sim.snr": "10 dB"})` returns a run."""
    return SimBench(hil.init(tmp_path / "bench").parent)
