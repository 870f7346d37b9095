"""Which OpenGL VTK can use. Without any it crashes, so each kind is first tried in a child process."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

from fehomog.support.errors import InputError, InstallationError

_VARIABLE = "VTK_DEFAULT_OPENGL_WINDOW"
_ON_SCREEN = "vtkXOpenGLRenderWindow"
_TRIAL = """
import resource
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderer, vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.AddRenderer(vtkRenderer())
window.Render()
if "OpenGL version string" in window.ReportCapabilities():
    print(window.GetClassName())
"""


def require_display() -> None:
    """Refuse to open a window where there is no screen."""
    if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        raise InputError(
            'there is no display for a window; write a file instead, with plot("picture.png") or --out'
        )


@cache
def _works(kind: str, display: str | None) -> bool:
    """Whether this kind of window renders. `display` is the one in the environment."""
    with suppress(subprocess.TimeoutExpired):
        command, environment = [sys.executable, "-P", "-c", _TRIAL], os.environ | {_VARIABLE: kind}
        done = subprocess.run(
            command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=120
        )
        return done.returncode == 0 and kind in done.stdout
    return False


@contextmanager
def opengl(window: bool) -> Iterator[None]:
    """Within this block, new VTK windows are of a kind that works."""
    if sys.platform != "linux":
        yield
        return
    chosen, display = os.environ.get(_VARIABLE), os.environ.get("DISPLAY")
    kinds = [_ON_SCREEN] if display else []
    if not window:
        kinds = [chosen] if chosen else ["vtkEGLRenderWindow", "vtkOSOpenGLRenderWindow", *kinds]
    kind = next((kind for kind in kinds if _works(kind, display)), None)
    if kind is None and window:
        raise InstallationError(
            f"cannot open an OpenGL window on the X display {display!r}. Check DISPLAY; on Debian or"
            " Ubuntu, run: apt-get install libgl1 libgl1-mesa-dri. Or write the picture to a file."
        )
    if kind is None:
        raise InstallationError(
            "pictures need OpenGL, and VTK found none that works. On Debian or Ubuntu, run:"
            " apt-get install libegl1 libgl1-mesa-dri (or libosmesa6)."
            + (f" Or unset {_VARIABLE}." if chosen else "")
        )
    os.environ[_VARIABLE] = kind
    try:
        yield
    finally:
        del os.environ[_VARIABLE]
        os.environ.update({_VARIABLE: chosen} if chosen else {})
