"""Located sources as a picture file."""

from typing import Any

from dualsparse._assembly.answer import Answer
from dualsparse._assembly.series.answer import SeriesAnswer
from dualsparse._pictures.cameras import choose_cameras
from dualsparse._pictures.contents import Contents
from dualsparse._pictures.plot import Pages, PictureFile
from dualsparse._pictures.renderer import Renderer
from dualsparse._pictures.scene import state_ranges
from dualsparse._pictures.series_scene import widest_step, with_amplitudes
from dualsparse._pictures.source_report import SourceReport
from dualsparse._pictures.timeline import Timeline
from dualsparse._pictures.units import UnitNames
from dualsparse._pictures.views import View


def plot_sources(answer: Answer, report: SourceReport, path: Any, units: UnitNames) -> None:
    """Of a series it shows the step in which the state has the widest range."""
    space, contents = answer.layout.space, Contents.of(answer.layout)
    file = PictureFile(space, path, units)
    k = widest_step(state_ranges(space, contents, answer.fields.state)[:, 0])
    if isinstance(answer, SeriesAnswer):
        with answer.at(k) as step:
            views = _views(with_amplitudes(step, answer))
        timeline = Timeline.of(answer.steps).in_unit(file.units.time)
    else:
        views, timeline = _views(answer), None

    def pages() -> Pages:
        from dualsparse._pictures import source_figure

        return [source_figure.draw(report, contents, views, timeline, k, file.units)], 1

    file.write(pages)


def _views(answer: Answer) -> list[View]:
    renderer = Renderer.of(answer)
    return [renderer.view(camera) for camera in choose_cameras(renderer)["control"]]
