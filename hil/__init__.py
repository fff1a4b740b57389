"""The controller: load a bench and a campaign, run it, and read the run.

Names are imported when first used, so that `hil --help` need not load NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hil.calibrate import (
        calibrate_actuators,
        calibrate_chains,
        calibrate_chains_from_touchstone,
        calibrate_from_table,
        verify_calibration,
    )
    from hil.check import check_bench
    from hil.config.bench import load_bench
    from hil.config.campaign import load_campaign
    from hil.errors import InputError, RunError
    from hil.export import export_run
    from hil.manual import move_surface, park
    from hil.optimizing import optimize_run
    from hil.records import Event, Progress
    from hil.report import write_report
    from hil.run import Run, open_run
    from hil.running import plan_campaign, resume_run, run_campaign
    from hil.starter import init

_MODULES = {
    "Event": "records",
    "InputError": "errors",
    "Progress": "records",
    "Run": "run",
    "RunError": "errors",
    "calibrate_actuators": "calibrate",
    "calibrate_chains": "calibrate",
    "calibrate_chains_from_touchstone": "calibrate",
    "calibrate_from_table": "calibrate",
    "check_bench": "check",
    "export_run": "export",
    "init": "starter",
    "load_bench": "config.bench",
    "load_campaign": "config.campaign",
    "move_surface": "manual",
    "open_run": "run",
    "optimize_run": "optimizing",
    "park": "manual",
    "plan_campaign": "running",
    "resume_run": "running",
    "run_campaign": "running",
    "verify_calibration": "calibrate",
    "write_report": "report",
}

__all__ = [
    "Event",
    "InputError",
    "Progress",
    "Run",
    "RunError",
    "calibrate_actuators",
    "calibrate_chains",
    "calibrate_chains_from_touchstone",
    "calibrate_from_table",
    "check_bench",
    "export_run",
    "init",
    "load_bench",
    "load_campaign",
    "move_surface",
    "open_run",
    "optimize_run",
    "park",
    "plan_campaign",
    "resume_run",
    "run_campaign",
    "verify_calibration",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'hil' has no attribute {name!r}")
    return getattr(import_module(f"hil.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
