"""The page of a steady solution: panels of fields above a row of charts."""

from functools import partial

from matplotlib.figure import Figure

from dualsparse._pictures import charts, limit_marks
from dualsparse._pictures.misfits import Misfits
from dualsparse._pictures.page import Chart, Page
from dualsparse._pictures.panels import solution_panels
from dualsparse._pictures.scene import Scene
from dualsparse._pictures.units import Units
from dualsparse._records.report import Report


def draw(scene: Scene, report: Report, units: Units) -> Figure:
    page = Page.of(solution_panels(scene, units), units.length)
    row: dict[str, Chart] = {}
    if scene.readings:
        row["Misfit by sensor"] = Misfits.of(scene.readings, scene.contents, units).draw_by_sensor
    if len(scene.actuators) > 1 or (scene.candidates and scene.actuators):
        row["Actuators, each with its ∫ control"] = partial(
            charts.draw_strengths, actuators=scene.actuators, at_bound=scene.at_bound
        )
    lines = [
        f"state at the {x}, price {price:.3g}" for x, price in scene.state_bound_prices.items()
    ]
    lines += limit_marks.constraint_lines(scene.constraints, report.status == "converged")
    if lines:
        page.add_lines("Active limits", lines)
    page.add_charts(row | convergence_chart(report))
    return page.figure


def convergence_chart(report: Report) -> dict[str, Chart]:
    if report.status == "evaluated":
        return {}
    title = "Convergence" if report.status == "converged" else f"Stopped: {report.status}"
    return {title: partial(charts.draw_convergence, report=report)}
