"""What torchrun, SLURM and Lightning tell a process about its place, and what it can ask of SLURM."""

import logging
import os
import subprocess
import time
from collections.abc import Mapping, Sequence
from typing import Any

log = logging.getLogger(__name__)

_PARENT = "LIEGRAD_MAIN_PID"


def is_distributed(trainer: Mapping[str, Any]) -> bool:
    """Whether these Trainer options ask for several processes. If not, a process is a whole run whatever its rank."""
    devices = trainer.get("devices", 1)
    if isinstance(devices, Sequence) and not isinstance(devices, str):
        devices = len(devices)
    alone = str(devices) == "1" or (devices == "auto" and trainer.get("accelerator") == "cpu")
    return not alone or trainer.get("num_nodes", 1) != 1


def has_rank_zero() -> bool:
    """Whether this is the first process of its launcher."""
    if "RANK" in os.environ:
        return int(os.environ["RANK"]) == 0
    return not any(int(os.environ.get(key, 0)) for key in ("LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"))


def slurm_job() -> str | None:
    """The name that scontrol knows this job by. In an array, the plain id may stand for every task."""
    if "SLURM_ARRAY_JOB_ID" in os.environ and "SLURM_ARRAY_TASK_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return os.environ.get("SLURM_JOB_ID")


def slurm_owner(trainer: Mapping[str, Any]) -> str | None:
    """What a run is known by after a requeue: the job, and the task too where each task is a run of its own."""
    job = slurm_job()
    return job if job is None or is_distributed(trainer) else f"{job}.{os.environ.get('SLURM_PROCID', 0)}"


def was_requeued() -> bool:
    """Whether SLURM has started this job before."""
    return slurm_job() is not None and os.environ.get("SLURM_RESTART_COUNT", "0") != "0"


def requeue() -> None:
    """Ask SLURM to queue this job again."""
    try:
        subprocess.run(["scontrol", "requeue", str(slurm_job())], check=True, timeout=60)
        log.info("SLURM job %s is queued again.", slurm_job())
    except (OSError, subprocess.SubprocessError) as error:
        log.warning("warning: SLURM job %s could not be queued again, so submit it by hand: %s", slurm_job(), error)


def mark_as_parent() -> None:
    """Let the processes that this one starts know that it is their run's main one."""
    os.environ[_PARENT] = str(os.getpid())


def waits_for_strangers(strategy: Any) -> bool:
    """Whether this process must meet others that a launcher starts, and that it does not hear of if they die."""
    environment = getattr(strategy, "cluster_environment", None)
    return environment is not None and environment.creates_processes_externally and not _main_is_parent()


def _main_is_parent() -> bool:
    return str(os.getppid()) == os.environ.get(_PARENT)


def outlive_parent(seconds: float = 10) -> None:
    """Wait for the main process to exit, if it started this one. Lightning kills it if a child exits non-zero first."""
    end = time.monotonic() + seconds
    while _main_is_parent() and time.monotonic() < end:
        time.sleep(0.02)
