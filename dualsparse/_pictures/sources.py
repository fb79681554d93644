"""Located sources as a picture file."""

from typing import Any

import numpy as np

from dualsparse._assembly.answer import Answer
from dualsparse._assembly.series.answer import SeriesAnswer
from dualsparse._pictures.cameras import choose_cameras
from dualsparse._pictures.contents import Contents
from dualsparse._pictures.film import with_amplitudes
from dualsparse._pictures.plot import Pages, PictureFile
from dualsparse._pictures.scene import state_ranges
from dualsparse._pictures.source_report import SourceReport
from dualsparse._pictures.subject import Subject
from dualsparse._pictures.units import UnitNames
from dualsparse._pictures.views import View


def plot_sources(answer: Answer, report: SourceReport, path: Any, units: UnitNames) -> None:
    """Of a series it shows the step in which the state has the widest range."""
    space, contents = answer.layout.space, Contents.of(answer.layout)
    file = PictureFile(space, path, units)
    k = int(np.ptp(state_ranges(space, contents, answer.fields.state)[:, 0], axis=1).argmax())
    if isinstance(answer, SeriesAnswer):
        with answer.at(k) as step:
            views = _views(with_amplitudes(step, answer))
    else:
        views = _views(answer)

    def pages() -> Pages:
        from dualsparse._pictures import source_figure

        return [source_figure.draw(report, contents, views, k, file.units)], 1

    file.write(pages)


def _views(answer: Answer) -> list[View]:
    subject = Subject.of(answer)
    return [subject.view(camera) for camera in choose_cameras(subject)["control"]]
