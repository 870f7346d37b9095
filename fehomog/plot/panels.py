"""From fields to panels: which number is shown, in which colours, and under which name."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap

from fehomog.geometry.locate import Locator
from fehomog.geometry.piecewise import STEPPED
from fehomog.plot.edges import edges
from fehomog.plot.request import Request, Subject
from fehomog.plot.surface import Surface, on_planes, refined, sliced, span
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

# Light enough for black glyphs, and told apart with the common kinds of colour blindness.
_CATEGORIES = ("#eeeeee", "#77aadd", "#ee8866", "#eedd88", "#44bb99", "#ffaabb", "#99ddff", "#aaaa00")
_LIGHT = ListedColormap(colormaps["YlGnBu"](np.linspace(0.03, 0.62, 256)))
_STYLES = {
    "phases": ("Phases", "phase", colormaps["cividis"]),
    "corrector": ("Corrector", "$u$", colormaps["RdBu_r"]),
    "measure": ("Invariant measure", r"$\rho$", colormaps["viridis"]),
    "hessian": ("Hessian", r"$|D^2 u|$", colormaps["magma"]),
    "policy": ("Policy", r"$\alpha$", _LIGHT),
    "diffusion": ("Diffusion", r"$\mathrm{tr}\, A$", _LIGHT),
    "drift": ("Drift", "$b$", _LIGHT),
    "u": ("Solution", "$u$", colormaps["viridis"]),
}
_TITLES = {
    ("hamiltonian", "measure"): "Stationary density",
    ("hamiltonian", "policy"): "Feedback",
    ("hamiltonian", "drift"): "Drift under the feedback",
    ("diffusivity", "measure"): "Stationary density",
}


@dataclass(frozen=True, eq=False)
class Panel:
    """One field, with `values` on the faces of its surface if it is `stepped`, else on the points.

    Attributes:
        categories: The values that the colours stand for, if there are only a few whole numbers.
        glyphs: Segments, of shape (count, 2, dim), and their `weight` as a multiple of the usual line.
    """

    title: str
    label: str
    surface: Surface
    values: Array
    stepped: bool
    colours: Colormap
    limits: tuple[float, float]
    categories: list[int] = field(default_factory=list)
    glyphs: Array | None = None
    weight: float = 1.2

    @property
    def coloured(self) -> Array:
        """The numbers that `limits` and `colours` apply to."""
        return np.searchsorted(self.categories, self.values.round()) if self.categories else self.values


class Scene:
    """The mesh of a result, as it is shown. Its copies are moved by `shifts`."""

    def __init__(self, subject: Subject, request: Request) -> None:
        self.subject, self.cells, self.dim = subject, subject.cells, subject.cells.dim
        self.periodic = subject.job != "dirichlet"
        self.lattice = np.array(subject.problem["cell"]["lattice"]) if self.periodic else np.eye(self.dim)
        self.shifts = np.array(list(product(range(request.tiles), repeat=self.dim))) @ self.lattice
        self._request, self._kind = request, subject.problem.get("operator", {}).get("kind")
        detail = min(request.dpi, 300) / request.tiles
        if self.dim == 3:
            self.surface = sliced(
                self.cells, self._locator, self.lattice, request.slices, 20 * int(detail / 25 + 1)
            )
        else:
            self.surface = refined(self.cells, int(detail * (2 if self.dim == 2 else 8)))
        if not len(self.surface.faces):
            raise InputError("slices: the planes miss the mesh")

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.cells.geometry)

    def panels(self, name: str) -> list[Panel]:
        """Those of a field: one, except for the correctors of a diffusivity."""
        if name != "corrector" or self.subject.job != "diffusivity" or self.dim == 1:
            return [self.panel(name)]
        return [replace(self.panel(name, i), label=rf"$\chi_{i + 1}$") for i in range(self.dim)]

    def panel(self, name: str, component: int | None = None) -> Panel:
        """The panel of a field."""
        if name == "mesh":
            return self._mesh()
        surface, stepped, stored = self.surface, name in STEPPED, self.cells.fields[name]
        title, _, colours = _STYLES[name]
        title = _TITLES.get((self.subject.job, name), title)
        if component is not None:
            stored = replace(stored, values=stored.values[..., component])
        nodal, label = self._scalar(name, stored.values.reshape(-1, *stored.values.shape[2:]))
        nodal, whole = nodal.reshape(stored.values.shape[:2]), np.unique(nodal.round())
        integral = np.abs(nodal - nodal.round()).max() < 1e-9
        if stepped:
            cells = surface.centres.cells
            values = surface.centres.values(replace(stored, values=nodal), nearest=integral)
            values = values.clip(nodal.min(axis=1)[cells], nodal.max(axis=1)[cells])  # no overshoot at a jump
        else:
            values = self._scalar(name, surface.corners.values(stored))[0]

        if name in ("u", "corrector"):
            limits = _range(values, centred=name == "corrector")
        else:
            limits = _robust(values if stepped else values[surface.faces].mean(axis=1), surface.sizes)
        panel = Panel(title, label, surface, values, stepped, colours, limits)
        if name in ("phases", "policy") and integral and len(whole) <= len(_CATEGORIES) + 12:
            listed = ListedColormap([*_CATEGORIES, *colormaps["Set3"](range(12))][: len(whole)])
            panel = replace(
                panel, colours=listed, limits=(-0.5, len(whole) - 0.5), categories=[*map(int, whole)]
            )
        if self.dim > 1 and (name == "drift" or (name == "policy" and self._kind == "hamilton_jacobi")):
            return replace(panel, glyphs=self._arrows(name), weight=0.8)
        if name in ("policy", "diffusion") and self.dim > 1 and len(glyphs := self._glyphs()):
            panel = replace(panel, title=f"{title}, with the main axis of $A$", glyphs=glyphs)
        return panel

    def _mesh(self) -> Panel:
        """The cells' outlines. The colour bar spans all their widths, also those too small to be seen."""
        geometry = self.cells.geometry
        widths = np.ptp(geometry.values, axis=1).max(axis=1)
        sizes = np.log10(widths.clip(widths[widths > 0].min()))
        lines = edges(geometry, self.lattice, self._request.slices) if self.dim > 1 else None
        title, values = f"Mesh, {len(sizes):,} cells", sizes[self.surface.centres.cells]
        style = _LIGHT.reversed(), _range(sizes)
        return Panel(
            title, r"$\log_{10}$ width", self.surface, values, True, *style, glyphs=lines, weight=0.35
        )

    def _scalar(self, name: str, values: Array) -> tuple[Array, str]:
        """The one number that stands for each of a field's values, and its symbol."""
        values, label = values.reshape(len(values), -1), _STYLES[name][1]
        pucci = self._kind in ("pucci", "pucci_max", "pucci_min")
        projection = pucci and name == "policy" and values.shape[1] == self.dim**2 > 1
        if name == "diffusion" or projection:
            return values[:, :: self.dim + 1].sum(axis=1), r"$\mathrm{tr}\, \alpha$" if projection else label
        if name == "corrector" and self.subject.job != "cell":
            label = "$v$" if self.subject.job == "hamiltonian" else r"$\chi$"
        if values.shape[1] == 1:
            return values[:, 0], "$u''$" if name == "hessian" else label
        return np.linalg.norm(values, axis=1), label if name == "hessian" else f"$|{label[1:-1]}|$"

    def _sampled(self, name: str) -> tuple[Array, Array, float]:
        """The points that get a glyph, a field's values there, and their spacing."""
        low, widths = span(self.cells.geometry, self.lattice)
        count = max(4, 4 * round((7 if self.dim == 2 else 3) / self._request.tiles))
        lengths = np.linalg.norm(self.lattice, axis=1) * (1 if self.periodic else widths)
        eps = self.subject.summary.get("eps")
        if isinstance(eps, float) and self.dim == 2 and 2 * lengths.max() / eps <= 48:
            per_period = 2 * max(1, round(16 * eps / lengths.max()))  # in step with the microstructure
            count = max(1, round(per_period * lengths.max() / eps))
        spacing = lengths.max() / count
        if self.dim == 3:
            square = (np.indices((count, count)).reshape(2, -1).T + 0.501) / count
            x = low + widths * on_planes(square, self._request.slices).reshape(-1, 3)
        else:
            steps = (1 if self.periodic else widths) / np.maximum(np.round(lengths / spacing), 1)
            x = low + steps * (
                np.indices(np.ceil(widths / steps).astype(int).tolist()).reshape(2, -1).T
                + np.array([0.501, 0.502])
            )
        x = x @ self.lattice
        values = self._locator(x).values(self.cells.fields[name], nearest=True)
        known = np.isfinite(values.reshape(len(x), -1)).all(axis=1)
        return x[known], values[known], spacing

    def _glyphs(self) -> Array:
        """Along the eigenvector of A's largest eigenvalue, where that is simple."""
        x, A, spacing = self._sampled("diffusion")
        eigenvalues, vectors = np.linalg.eigh(A)
        simple = eigenvalues[:, -1] - eigenvalues[:, -2] > 1e-6 * eigenvalues[:, -1]
        return x[simple, None] + spacing * np.array([[-0.38], [0.38]]) * vectors[simple, None, :, -1]

    def _arrows(self, name: str) -> Array:
        """Three segments for each: the longest arrow nearly reaches the next."""
        x, v, spacing = self._sampled(name)
        v = 0.9 * spacing * v / (np.linalg.norm(v, axis=1).max(initial=0.0) or 1.0)
        across = (v[:, ::-1] * [-1, 1] if self.dim == 2 else np.cross(v, np.ones(3) / 3**0.5)) / 6
        tips = x + v / 2
        return np.concatenate(
            [np.stack([tips, tips - tail], axis=1) for tail in (v, v / 3 + across, v / 3 - across)]
        )


def comparison(scene: Scene, other: Subject) -> list[Panel]:
    """Two solutions and their difference. Both polynomials are evaluated at the very same points."""
    if other.cells.dim != scene.dim:
        raise InputError(f"compare: is {other.cells.dim}D, but the result is {scene.dim}D")
    first, surface = scene.panel("u"), scene.surface
    # The slack covers the gaps between two meshes of one curved domain.
    places = Locator(other.cells.geometry, slack=0.1)(surface.points)
    values, missed = places.values(other.cells.fields["u"]), ~places.found[surface.corners.found]
    boxes = [np.array(span(cells.geometry, np.eye(scene.dim))) for cells in (scene.cells, other.cells)]
    if missed.mean() > 0.02 or np.abs(boxes[0] - boxes[1]).max() > 0.05 * boxes[0][1].max():
        raise InputError("compare: the two results are on different domains")
    names = [_symbol(subject) for subject in (scene.subject, other)]
    names = [f"{name[:-1]}_{i}}}" for i, name in enumerate(names, 1)] if names[0] == names[1] else names
    limits, difference = _range(np.concatenate([first.values, values])), first.values - values
    return [
        replace(first, title=solution_title(scene.subject), label=f"${names[0]}$", limits=limits),
        replace(first, title=solution_title(other), label=f"${names[1]}$", limits=limits, values=values),
        replace(
            first,
            title=f"Difference, up to {np.abs(difference[np.isfinite(difference)]).max(initial=0):.2g}",
            label=f"${names[0]} - {names[1]}$",
            values=difference,
            colours=colormaps["RdBu_r"],
            limits=_range(difference, centred=True),
        ),
    ]


def _symbol(subject: Subject) -> str:
    eps = subject.summary["eps"]
    return "{u}" if eps is None else r"{\bar{u}}" if eps == "homogenized" else r"{u^\varepsilon}"


def solution_title(subject: Subject) -> str:
    """Which Dirichlet problem this is."""
    eps = subject.summary["eps"]
    if eps is None:
        return "Dirichlet problem"
    return "Homogenized" if eps == "homogenized" else rf"Fine scale, $\varepsilon$ = {eps:.4g}"


def _widened(low: Any, high: Any, noise: float = 1e-9) -> tuple[float, float]:
    """Limits that do not turn the relative `noise` in a constant into a pattern."""
    size = max(abs(low), abs(high))
    margin = 0.0 if high - low > noise * size else 0.1 * size or 1.0
    return float(low - margin), float(high + margin)


def _range(values: Array, centred: bool = False) -> tuple[float, float]:
    values = values[np.isfinite(values)]
    if centred or not len(values):
        size = np.abs(values).max(initial=0.0)
        return _widened(-size, size)
    return _widened(values.min(), values.max())


def _robust(values: Array, sizes: Array) -> tuple[float, float]:
    """The range without the highest and the lowest 0.5% of the area, since fields are singular at corners."""
    known = np.isfinite(values)
    if not known.any():
        return -1.0, 1.0
    low, high = np.quantile(values[known], [0.005, 0.995], weights=sizes[known], method="inverted_cdf")
    return _widened(low, high, 1e-5)  # these fields are derivatives, so the solvers' tolerance shows in them
