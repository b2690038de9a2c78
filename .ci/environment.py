"""Make the virtual environment that the Makefile uses.

It builds on the calling Python's DOLFINx if that is a supported one, and leaves that installation untouched.
Otherwise it gets DOLFINx from a wheel.
"""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROBE = "from mpi4py import MPI; import dolfinx, petsc4py, sys; print(dolfinx.__version__, *sys.path[1:], sep='\\n')"
SUPPORTED = ("0.9.", "0.10.", "0.11.")


def output(*command, **options):
    """The lines that a command prints, or none if it fails."""
    result = subprocess.run(command, capture_output=True, text=True, **options)
    return result.stdout.splitlines() if result.returncode == 0 else []


def recent_python():
    """A Python that the wheel supports."""
    candidates = [sys.executable, *(shutil.which(f"python3.{minor}") for minor in (12, 13, 14))]
    for python in filter(None, candidates):
        if found := output(python, "-c", "import sys; assert sys.version_info >= (3, 12); print(sys.executable)"):
            return found[0]
    sys.exit("No DOLFINx was found, and its wheel needs Python 3.12 or later. Install either, or use the Docker image.")


def build_on_caller(target, paths):
    """A new environment that sees these folders. Unlike --system-site-packages, it can stand on a virtual one."""
    subprocess.run([sys.executable, "-m", "venv", target], check=True)
    site = output(target / "bin" / "python", "-c", "import sysconfig; print(sysconfig.get_path('purelib'))")[0]
    lines = [f"import site; site.addsitedir({path!r})\n" for path in paths if Path(path).is_dir()]
    # mpi4py's wheel looks for MPI in the running environment, which would be the new one.
    for library in sorted(Path(sys.prefix, "lib").glob("libmpi.so.*"))[:1]:
        lines.append(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(library)!r})\n")
    Path(site, "users-dolfinx.pth").write_text("".join(lines))


def main(target):
    if not shutil.which(os.environ.get("CC", "cc").split()[0]):
        sys.exit("DOLFINx compiles forms at run time and needs a C compiler. Install gcc.")
    python = target / "bin" / "python"
    # The Makefile puts the environment on PATH, so on a second run this is the environment's own Python.
    is_update = Path(sys.prefix).resolve() == target.resolve()
    version, *paths = output(sys.executable, "-c", PROBE) or [""]
    if version.startswith(SUPPORTED):
        print(f"Using the installed DOLFINx {version}.", flush=True)
        extras = "test"
        if not is_update:
            build_on_caller(target, paths)
    elif (platform.system(), platform.machine()) == ("Linux", "x86_64"):
        print(f"Found {f'DOLFINx {version}' if version else 'no DOLFINx'}. Installing 0.11 into {target}.", flush=True)
        extras = "test,dolfinx"
        subprocess.run([recent_python(), "-m", "venv", target], check=True)
    else:
        sys.exit("No supported DOLFINx (0.9 to 0.11) was found. Install it with conda, or use the Docker image.")
    subprocess.run([python, "-m", "pip", "install", "--quiet", "--editable", f"{ROOT}[{extras}]"], check=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
