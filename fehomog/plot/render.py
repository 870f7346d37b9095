"""Panels in 2D and 3D, by pyvista: as images, or in a window."""

import re
from dataclasses import dataclass
from itertools import product

import numpy as np
import pyvista as pv

from fehomog.plot.opengl import opengl
from fehomog.plot.panels import Panel, Scene
from fehomog.support.checks import Array


@dataclass(frozen=True, eq=False)
class Image:
    """Pixels, with their `extent`: left, right, bottom, top. In 3D, `axes` are three edges as seen."""

    pixels: Array
    extent: tuple[float, float, float, float]
    axes: Array


_EYE = np.array([1.0, 0.72, 0.62]) / np.linalg.norm([1.0, 0.72, 0.62])


class _Stage:
    """Moves the scene to the origin and to size 1, since OpenGL works in single precision."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        x = scene.surface.points if scene.dim == 2 else scene.cells.geometry.values.reshape(-1, 3)
        self.low = x.min(axis=0) + scene.shifts.min(axis=0)
        self.high = x.max(axis=0) + scene.shifts.max(axis=0)
        self.centre, self.size = (self.low + self.high) / 2, float((self.high - self.low).max())
        self.half = (self.high - self.low) / self.size / 2

    def scaled(self, x: Array) -> Array:
        return np.pad(x / self.size, ((0, 0), (0, 3 - self.scene.dim)))

    def add(self, plotter: pv.Plotter, panel: Panel, width: float) -> None:
        """Draw the panel's copies, with lines of this `width` in pixels."""
        solid = self.scene.dim == 3
        mesh = pv.PolyData.from_regular_faces(
            self.scaled(panel.surface.points - self.centre), panel.surface.faces
        )
        low, high = panel.limits
        values = (panel.coloured - low) / (high - low)
        (mesh.cell_data if panel.stepped else mesh.point_data)["values"] = values.clip(-1, 2)
        table = pv.LookupTable(values=panel.colours(np.linspace(0, 1, 256), bytes=True), scalar_range=(0, 1))
        actors = [plotter.add_mesh(mesh, scalars="values", cmap=table, lighting=False, show_scalar_bar=False)]
        if panel.glyphs is not None and len(panel.glyphs):
            lift = 0.006 * _EYE if solid else [0, 0, 0.01]
            ends = self.scaled(panel.glyphs.reshape(-1, self.scene.dim) - self.centre) + lift
            lines = pv.line_segments_from_points(ends)
            actors.append(
                plotter.add_mesh(lines, color="black", line_width=panel.weight * width, lighting=False)
            )
        if (seams := panel.surface.seams) is not None:
            rims = mesh.extract_feature_edges(clear_data=True)
            if len(seams):
                rims += pv.line_segments_from_points(self.scaled(seams.reshape(-1, 3) - self.centre))
            rims = rims.translate(0.004 * _EYE)
            actors.append(plotter.add_mesh(rims, color="#333333", line_width=0.6 * width, lighting=False))
            box = pv.Box(np.column_stack([-self.half, self.half]).ravel()).outline()
            plotter.add_mesh(box, color="#999999", line_width=0.6 * width, lighting=False)
        for actor, shift in product(actors, self.scaled(self.scene.shifts[1:])):
            copy = pv.Actor(mapper=actor.mapper, prop=actor.prop)
            copy.position = shift
            plotter.renderer.AddActor(copy)
        if not solid and self.scene.cells.geometry.cell_type == "triangle":
            # Slanted neighbours that are cut differently leave pinholes. A copy just behind fills them.
            for shift in self.scaled(self.scene.shifts):
                copy = pv.Actor(mapper=actors[0].mapper, prop=actors[0].prop)
                copy.position = shift + np.array([3e-4, 2e-4, -0.01])
                plotter.renderer.AddActor(copy)

    def frame(self) -> tuple[Array, Array]:
        """The directions right, up and out of the picture, and the half width and height of the scene."""
        if self.scene.dim == 2:
            return np.eye(3), self.half
        right = np.cross([0, 0, 1], _EYE) / np.hypot(*_EYE[:2])
        frame = np.array([right, np.cross(_EYE, right), _EYE])
        return frame, 1.02 * np.abs(frame[:2]) @ self.half

    def look(self, plotter: pv.Plotter, half_height: float) -> None:
        frame = self.frame()[0]
        plotter.set_background("white")
        plotter.camera_position = [tuple(4 * frame[2]), (0, 0, 0), tuple(frame[1])]
        plotter.camera.parallel_projection = True
        plotter.camera.parallel_scale = half_height
        plotter.camera.clipping_range = (2, 6)


def images(scene: Scene, panels: list[Panel], pixels: int) -> list[Image]:
    """Each panel, with its longer side this many pixels long."""
    stage, found = _Stage(scene), []
    frame, half = stage.frame()
    size = np.maximum(np.round(pixels * half / half.max()), 2).astype(int)
    x, y = (stage.low, stage.high) if scene.dim == 2 else (-half, half)
    axes = np.empty(0)
    if scene.dim == 3:
        starts = stage.half * np.array([[-1, 1, -1], [1, -1, -1], [1, -1, -1]])
        axes = np.stack([starts, starts + 2 * np.diag(stage.half)], axis=1) @ frame[:2].T
    with opengl(window=False):
        for panel in panels:
            plotter = pv.Plotter(off_screen=True, notebook=False, window_size=size.tolist(), border=False)
            try:
                plotter.disable_anti_aliasing()  # it would show the seams between the faces
                stage.add(plotter, panel, max(1.0, pixels / 350))
                stage.look(plotter, half[1])
                found.append(Image(np.array(plotter.screenshot()), (x[0], y[0], x[1], y[1]), axes))
            finally:
                plotter.close()
    return found


def _plain(text: str) -> str:
    """Without TeX's marks, which VTK's fonts lack."""
    return re.sub(r"\\mathrm|\\var|\\,|[${}\\]", "", text.replace(r"\bar{u}", "u_bar"))


def window(scene: Scene, panels: list[Panel], warning: str | None) -> None:
    """Show the panels side by side, with one camera, until the window is closed."""
    stage, rows = _Stage(scene), 1 + (len(panels) > 3)
    columns = -(-len(panels) // rows)
    with opengl(window=True):
        size = [520 * columns, 500 * rows]
        plotter = pv.Plotter(
            shape=(rows, columns), window_size=size, title="fehomog", notebook=False, border=False
        )
        for number, panel in enumerate(panels):
            plotter.subplot(*divmod(number, columns))
            stage.add(plotter, panel, 1.5)
            table = pv.LookupTable(
                values=panel.colours(np.linspace(0, 1, 256), bytes=True), scalar_range=panel.limits
            )
            table.annotations = {float(i): str(name) for i, name in enumerate(panel.categories)}
            mapper = pv.DataSetMapper(pv.PolyData())
            mapper.lookup_table, mapper.scalar_range = table, panel.limits
            plotter.add_scalar_bar(
                _plain(panel.label) + " " * number,  # bars of one title would be merged
                mapper=mapper,
                n_labels=0 if panel.categories else 3,
                fmt="%.3g",
                color="black",
                position_x=0.2,
                position_y=0.05,
                title_font_size=14,
                label_font_size=12,
            )
            title = _plain(panel.title) + (" (NOT CONVERGED)" if warning else "")
            plotter.add_text(title, position="upper_edge", font_size=9, color="red" if warning else "black")
            if scene.dim == 3:
                plotter.add_axes(color="black")
            stage.look(plotter, 1.55 * stage.frame()[1].max())
        plotter.link_views()
        if scene.dim == 2:
            plotter.enable_image_style()
        plotter.show()
