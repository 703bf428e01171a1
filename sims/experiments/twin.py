"""The twin of a run in which nobody coordinates, which its report is set against."""

from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from flexcosim.sims.errors import FlexcosimError
from flexcosim.sims.experiments.comparing.plan import NOTHING, doing_nothing
from flexcosim.sims.experiments.simulation import Simulation
from flexcosim.sims.report.results import Results
from flexcosim.sims.results.folder import TWIN, extend_manifest
from flexcosim.sims.running.progress import with_progress


def with_twin(results: Results, folder: Path | None, progress: bool) -> Results:
    """Add the twin's figures to the manifest, also in the `folder` where the results are saved."""
    if results.summary["scheme"] == NOTHING:
        return results
    try:
        figures = _figures(results, progress)
    except FlexcosimError as error:  # a feeder that nobody guards may well collapse
        figures = {"error": str(error)}
    if folder is not None:
        extend_manifest(folder, {TWIN: figures})
    return replace(results, manifest=results.manifest | {TWIN: figures})


def _figures(results: Results, progress: bool) -> dict[str, Any]:
    scenario = doing_nothing(results.scenario)
    scenario["faults"]["measure_cost"] = False  # that would be a third run
    scenario["output"]["detail"] = "days"  # only its summary is kept
    with Simulation(scenario) as simulation:
        simulation.datacollector = None
        for _ in with_progress(range(results.summary["ptus"]), "Doing nothing", progress):
            simulation.step()
        summary = simulation.results().summary
    return {key: value for key, value in summary.items() if isinstance(value, Real)}
