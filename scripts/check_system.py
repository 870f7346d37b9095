"""Name the system packages that are missing. Only what every solve needs is fatal."""

import ctypes
import os
import platform
import shlex
import subprocess
import sys
from pathlib import Path


def compiles() -> bool:
    for compiler in filter(None, (os.environ.get("CC"), "gcc", "cc")):
        command = [*shlex.split(compiler), "-fsyntax-only", "-xc", "-"]
        try:
            return not subprocess.run(command, input=b"#include <stdlib.h>\n", capture_output=True).returncode
        except OSError:
            continue
    return False


def loads(library: str) -> bool:
    try:
        return bool(ctypes.CDLL(library))
    except OSError:
        return False


def main() -> str | None:
    libc, version = platform.libc_ver()
    if (platform.machine(), libc) != ("x86_64", "glibc") or [*map(int, version.split("."))] < [2, 34]:
        return (
            "set-up: the DOLFINx wheel needs Linux on x86-64 with glibc 2.34 or later."
            " See docs/install.md for conda, Spack and containers."
        )
    lines = Path(__file__).with_name("debian-packages.txt").read_text(encoding="utf-8").splitlines()
    rows = [line.split() for line in lines if not line.startswith("#")]
    for purpose, loss in (("gmsh", "gmsh cannot make meshes"), ("pictures", "off-screen plots may fail")):
        if missing := [row[0] for row in rows if row[1] == purpose and not all(map(loads, row[2:]))]:
            print(f"set-up: {loss}. On Debian or Ubuntu: apt install {' '.join(missing)}", file=sys.stderr)
    if not compiles():
        return "set-up: found no working C compiler. On Debian or Ubuntu: apt install gcc libc6-dev"
    return None


if __name__ == "__main__":
    sys.exit(main())
