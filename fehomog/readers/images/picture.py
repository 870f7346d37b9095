"""Pictures, and how they become volumes: as they are seen, unless the user asks for what is stored."""

from dataclasses import dataclass, field

import numpy as np

from fehomog.readers.images.volume import Request, Volume, arranged
from fehomog.support.checks import Array

_SETTLE = "set `labels` to true for the stored values, or to false to confirm the brightness"


@dataclass
class Picture:
    """Both arrays have the axes (pages, rows, columns, channels)."""

    origin: str
    colours: Array  # grey, or red, green and blue, and perhaps alpha
    white: float
    stored: Array | None = None  # if the file holds other numbers than the colours, such as indices
    orientation: int = 1  # the EXIF code of how it is to be shown
    doubt: str = ""  # why the stored values might be meant as the phases
    mask: bool = False  # whether they most likely are
    warnings: list[str] = field(default_factory=list)
    unused_spacing: str = ""

    def upright(self, pages: Array) -> Array:
        if 5 <= self.orientation <= 8:
            pages = pages.swapaxes(1, 2)
        if self.orientation in (2, 3, 6, 7):
            pages = pages[:, :, ::-1]
        return pages[:, ::-1] if self.orientation in (3, 4, 7, 8) else pages

    def volume(self, request: Request) -> Volume:
        labels = self.mask if request.labels is None else request.labels
        pages = _essential(self.stored if labels and self.stored is not None else self.colours)
        if request.axes is None:
            pages = self.upright(pages)[:, ::-1].transpose(2, 1, 0, 3)
            pages = pages[:, :, 0] if pages.shape[2] == 1 else pages
        else:
            pages = pages[0] if len(pages) == 1 else pages
            pages = np.stack([arranged(c, "", request).values for c in np.moveaxis(pages, -1, 0)], axis=-1)
        axes = "as seen: y1 to the right, y2 up" + ", pages along y3" * (pages.ndim == 4)
        axes = (
            axes if request.axes is None else f"stored in the order {', '.join(request.axes)}, as `axes` says"
        )
        warnings = self.warnings + [f"{self.doubt}; {_SETTLE}"] * bool(self.doubt and request.labels is None)
        values = _packed(pages) if labels else _grey(pages, self.white)
        return Volume(
            values, self.origin, axes, None, warnings, self.unused_spacing, None if labels else pages
        )


def indexed(origin: str, indices: Array, palettes: list[Array], white: float) -> Picture:
    """From indices (pages, rows, columns), and for each page a table with one colour in each row."""
    colours = np.stack([table[page] for table, page in zip(palettes, indices, strict=True)])
    used = np.unique(indices)
    greys = _grey(_essential(palettes[0][used]), white)
    ranked = (np.diff(greys.astype(float)) > 0).all() and used[-1] == len(used) - 1
    same = ranked or (greys == used).all()
    doubt = "" if same else "its phases are numbered by the brightness of its palette, not by its indices"
    return Picture(origin, colours, white, indices[..., None], doubt=doubt)


def _essential(colours: Array) -> Array:
    """Without channels that tell nothing."""
    if colours.shape[-1] in (2, 4):
        alpha = colours[..., -1:]
        # One alpha throughout tells nothing, and neither does the colour of a pixel that is not seen.
        colours = colours[..., :-1] if alpha.min() == alpha.max() else np.where(alpha == 0, alpha, colours)
    return colours[..., :1] if colours.shape[-1] == 3 and (colours == colours[..., :1]).all() else colours


def _grey(colours: Array, white: float) -> Array:
    """The luma of ITU-R BT.601, with transparent pixels laid over white."""
    channels = np.moveaxis(colours, -1, 0)
    if len(channels) == 1:
        return channels[0]
    grey = channels[0].astype(float)
    if len(channels) > 2:  # whole weights, so that neutral colours keep their value exactly
        grey = (299.0 * grey + 587.0 * channels[1].astype(float) + 114.0 * channels[2].astype(float)) / 1000
    if len(channels) % 2 == 0:
        grey += (white - grey) * (1 - channels[-1] / white)
    return grey


def _packed(colours: Array) -> Array:
    """One number for each colour: 0xRRGGBB, if the channels are bytes."""
    if colours.shape[-1] < 3:
        return colours[..., 0]
    return colours[..., :3] @ (1 << 8 * min(colours.itemsize, 2)) ** np.arange(2, -1, -1)
