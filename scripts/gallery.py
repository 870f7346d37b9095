"""Draws the README's gallery: `python scripts/gallery.py docs/images/gallery.png`."""

import sys
import tempfile
from pathlib import Path

from PIL import Image

import fehomog as fh

Q = [[1, 0.5], [0.5, -1]]
FLOWER = "hypot(y1 - 0.5, y2 - 0.5) < 0.3 + 0.08*cos(5*atan2(y2 - 0.5, y1 - 0.5))"
GYROID = "sin(2*pi*y1)*cos(2*pi*y2) + sin(2*pi*y2)*cos(2*pi*y3) + sin(2*pi*y3)*cos(2*pi*y1) > 0"
POTENTIAL = "cos(2*pi*y1) + cos(2*pi*y2) + cos(2*pi*y1)*cos(2*pi*y2)"
ELL = [[-1, -1], [0, -1], [0, 0], [1, 0], [1, 1], [-1, 1]], [[[-0.7, 0.3], [-0.3, 0.3], [-0.5, 0.7]]]

flower = fh.solve_cell(fh.Pucci(1, f"2*({FLOWER})"), Q)
board = fh.solve_cell(fh.Pucci(1, fh.checkerboard(0, 2)), [[1, 0], [0, 1]], tol=1e-6)
gyroid = fh.solve_cell(fh.Linear(f"1 + 9*({GYROID})"), [[1, 0, 0], [0, 1, 0], [0, 0, 1]], tol=1e-2)
control = fh.effective_hamiltonian(fh.HamiltonJacobi(0.1, kinetic=1, h=POTENTIAL), [1, 0.5])
ell = fh.solve_dirichlet(fh.Pucci(1, 2), fh.Polygon(*ELL), f=1, tol=1e-3)
PICTURES = [
    (flower, {"fields": "mesh", "tiles": 1}),
    (flower, {"fields": "measure", "tiles": 1}),
    (board, {"fields": "measure"}),
    (control, {"fields": "policy", "tiles": 1}),
    (gyroid, {"fields": "corrector"}),
    (ell, {"fields": "u"}),
]

with tempfile.TemporaryDirectory() as folder:
    paths = [r.plot(Path(folder, f"{k}.png"), dpi=80, **options) for k, (r, options) in enumerate(PICTURES)]
    images = [Image.open(path).convert("RGB") for path in paths]
width, height = (max(sizes) for sizes in zip(*(image.size for image in images), strict=True))
sheet = Image.new("RGB", (3 * width, 2 * height), "white")
for k, image in enumerate(images):
    sheet.paste(image, (k % 3 * width + (width - image.width) // 2, k // 3 * height))
sheet.save(sys.argv[1], optimize=True)
