"""Figures of one layout as a GIF."""

from collections.abc import Iterable, Iterator
from io import BytesIO
from typing import BinaryIO

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

_DPI = 90
_MARGIN = 0.2  # inches
_SECONDS = 6.0  # for the whole animation
_LONGEST = 1.2  # seconds for one frame; the last always gets that long


def write(file: BinaryIO, figures: Iterable[Figure], count: int) -> None:
    images = _images(figures)
    seconds = [min(_SECONDS / count, _LONGEST)] * (count - 1) + [_LONGEST]
    first = next(images)
    durations = [1000 * each for each in seconds]
    first.save(file, "gif", save_all=True, append_images=images, duration=durations, loop=0)


def _images(figures: Iterable[Figure]) -> Iterator[Image.Image]:
    """The first decides the crop and the palette, so that nothing jumps or flickers."""
    box = palette = None
    for figure in figures:
        box = box or figure.get_tightbbox().padded(_MARGIN)
        figure.savefig(buffer := BytesIO(), format="tiff", dpi=_DPI, bbox_inches=box)
        image = Image.open(buffer).convert("RGB")
        palette = palette or _palette(image)
        yield image.quantize(palette=palette, dither=Image.Dither.NONE)


def _palette(image: Image.Image) -> Image.Image:
    """The commonest colours, which include every band of the colour bars."""
    counted = sorted(image.getcolors(image.width * image.height) or [], reverse=True)
    palette = Image.new("P", (1, 1))
    palette.putpalette(bytes(np.ravel([colour for _, colour in counted[:256]]).astype(np.uint8)))
    return palette
