"""What holds for as long as a solver runs: how the forms are evaluated, and what Ctrl-C does."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from fehomog.support import checks, interrupts

_assembly = ContextVar("assembly", default="kernel")


@contextmanager
def running(assembly: object = None) -> Iterator[None]:
    """The block of one call of a solver. Solvers that it calls in turn inherit its `assembly`."""
    word = _assembly.get() if assembly is None else checks.choice("assembly", assembly, ("kernel", "ufl"))
    token = _assembly.set(word)
    try:
        with interrupts.heeded():
            yield
    finally:
        _assembly.reset(token)


def by_ufl() -> bool:
    """Whether the user asked for assembly by UFL and PETSc."""
    return _assembly.get() == "ufl"
