"""What holds while a solver runs: how forms are evaluated, what Ctrl-C does, which options PETSc has read."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

from fehomog.support import checks, interrupts

_assembly = ContextVar("assembly", default="kernel")
_read: ContextVar[dict[str, bool] | None] = ContextVar("read", default=None)


@contextmanager
def running(assembly: object = None, petsc_options: object = None) -> Iterator[None]:
    """The block of one call of a solver. Solvers that it calls in turn inherit its `assembly`."""
    word = _assembly.get() if assembly is None else checks.choice("assembly", assembly, ("kernel", "ufl"))
    outer, read = _read.get(), dict[str, bool]()
    tokens = _assembly.set(word), _read.set(read if outer is None else outer)
    try:
        with interrupts.heeded():
            yield
    finally:
        _assembly.reset(tokens[0])
        _read.reset(tokens[1])
    given = petsc_options if isinstance(petsc_options, Mapping) else {}
    if unread := [key for key in given if read.get(str(key).lstrip("-")) is False]:
        advice = "check the spelling, and that the solver in use has such an option"
        warnings.warn(f"petsc_options: PETSc ignored {', '.join(unread)}; {advice}", stacklevel=4)


def by_ufl() -> bool:
    """Whether the user asked for assembly by UFL and PETSc."""
    return _assembly.get() == "ufl"


def note_option(key: str, was_read: bool) -> None:
    """Record that PETSc was offered an option. Some are read on one mesh and not on another."""
    if (read := _read.get()) is not None:
        read[key] = was_read or read.get(key, False)
