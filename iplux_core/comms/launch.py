"""Start a program in several processes, keep it from printing twice, and end it."""

import contextlib
import importlib.util
import os
import shutil
import sys
import sysconfig
from functools import cache
from typing import NoReturn

from iplux_core.comms.mpi import world
from iplux_core.comms.transport import default_transport, launched
from iplux_core.errors import InputError, MissingExtraError, missing_extra

_RANK_DEFAULTS = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # Open MPI otherwise refuses more processes than cores.
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


@cache
def print_once() -> None:
    """Processes that solve one whole problem would all print the same, so only the first goes on printing."""
    if default_transport().rank > 0:
        sys.stdout.flush()
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115


def relaunch(processes: int, command: list[str]) -> None:
    """Become `mpiexec`, running `command` in several processes. In one of those processes, do nothing."""
    if (size := launched()) > 1:
        if size != processes:
            raise InputError(
                f"the launcher started {size} processes, not {processes}. Leave --processes out."
            )
        return
    launcher = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or shutil.which("mpiexec")
    if importlib.util.find_spec("mpi4py") is None or launcher is None:
        raise missing_extra("mpi4py" if launcher else "MPI", "mpi")
    os.execve(launcher, [launcher, "-n", str(processes), *command], _RANK_DEFAULTS | dict(os.environ))


def fail(message: str, status: int) -> NoReturn:
    """Print a message once, and end every process with `status`."""
    with contextlib.suppress(MissingExtraError):
        if launched() > 1:
            world(launched()).leave(message, status)
            sys.exit(status)
    print(message, file=sys.stderr)
    sys.exit(status)
