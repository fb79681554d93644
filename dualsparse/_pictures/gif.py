"""Figures of one layout as a GIF."""

from collections.abc import Iterable, Iterator
from io import BytesIO
from typing import BinaryIO

import numpy as np
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from PIL import Image
from scipy.spatial import KDTree

_DPI = 90
_COMMONEST = 40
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
        pixels = np.array(Image.open(buffer).convert("RGBA")).view(np.uint32)[..., 0]
        packed, counts = np.unique(pixels, return_counts=True)
        colours = packed.view(np.uint8).reshape(-1, 4)[:, :3]
        palette = _palette(_bands(figure), colours, counts) if palette is None else palette
        # Pillow's own search is approximate, and turns white into grey.
        nearest = KDTree(palette).query(colours)[1].astype(np.uint8)
        image = Image.fromarray(nearest[np.searchsorted(packed, pixels)])
        image.putpalette(palette.tobytes())
        yield image


def _bands(figure: Figure) -> np.ndarray:
    """The colours of the colour bars, of which the first frame may show little."""
    scales = [bar.get_cmap() for bar in figure.findobj(QuadMesh)]
    return np.vstack([(255 * each(np.arange(each.N))[:, :3]).round() for each in scales])


def _palette(bands: np.ndarray, colours: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The bands and the commonest colours, and then those that are least like them."""
    chosen = [*colours[np.argsort(-counts)[:_COMMONEST]], *np.unique(bands, axis=0)]
    distances = KDTree(chosen).query(colours)[0]
    while len(chosen) < 255:  # one is left for the pixels that do not change
        chosen.append(colours[distances.argmax()].astype(float))
        distances = np.minimum(distances, np.linalg.norm(colours - chosen[-1], axis=1))
    return np.array(chosen, dtype=np.uint8)
