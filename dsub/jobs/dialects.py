"""Where the batch systems differ: a job's size, its wall time and its id."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

from dask.utils import parse_bytes

from dsub.errors import DsubError
from dsub.jobs.cluster import Cluster

_IDS = {
    "slurm": r"Submitted batch job (\d+)",
    "pbs": r"(?m)^(\d+)(?:\.\S+)?$",
    "sge": r"Your job (\d+)",
    "lsf": r"Job <(\d+)>",
}
# The directives that set a job's cores and its memory.
_SIZING = {"slurm": (r"-c|--cpus-per-task\b", r"--mem[= ]"), "lsf": (r"-n ?\d", r"-M")}


def job_id(system: str, said: str) -> str:
    """A site may print notices before the id, and those may hold numbers."""
    if match := re.search(_IDS[system], said) or re.search(r"(\d+)", said):
        return match[1]
    raise DsubError(f'{system} gave no job id, but said "{said.strip()}". Look at its queue.')


def walltime(system: str, text: str) -> str:
    """Only Slurm knows days, as in 1-12:00:00, and LSF knows no seconds."""
    match = re.fullmatch(r"(\d+)-(\d+)(?::(\d+)(?::(\d+))?)?|()(\d+):(\d+):(\d+)", text)
    if system == "slurm" or not match:
        return text
    parts = match.groups()[:4] if match[1] else match.groups()[4:]
    days, hours, minutes, seconds = (int(part or 0) for part in parts)
    minutes += 60 * (24 * days + hours)
    if system == "lsf":
        return "{:02}:{:02}".format(*divmod(minutes + math.ceil(seconds / 60), 60))
    return "{:02}:{:02}:{:02}".format(*divmod(minutes, 60), seconds)


def size(cluster: Cluster, site: Mapping[str, Any]) -> dict[str, Any]:
    """The options by which the job's cores and memory win over the site's.

    dask-jobqueue takes `cores` and `memory` for the worker, but asks the queue for the site's
    job-cpu, job-mem, ncpus, mem or resource-spec wherever those are set.
    """
    from dask_jobqueue.pbs import pbs_format_bytes_ceil
    from dask_jobqueue.slurm import slurm_format_bytes_ceil

    cores, memory = cluster.cores, parse_bytes(cluster.memory) if cluster.memory else None
    if cluster.scheduler == "slurm":
        return {"job_cpu": cores, "job_mem": memory and slurm_format_bytes_ceil(memory)}
    if cluster.scheduler == "lsf":
        return {"ncpus": cores, "mem": memory}
    if cluster.scheduler != "pbs" or not (spec := _setting(site, "resource-spec")):
        return {}
    # Torque writes nodes=1:ppn=4,mem=8gb, where PBS Pro writes select=1:ncpus=4:mem=8gb.
    is_torque = "select=" not in spec
    wanted = {
        "ppn" if "nodes=" in spec else "ncpus": cores,
        "mem": memory and pbs_format_bytes_ceil(memory),
    }
    for key, value in wanted.items():
        if value:
            spec, count = re.subn(rf"\b{key}=[^:,+\s]+", f"{key}={value}", spec)
            if not count:
                chunk = r"$" if is_torque and key != "ppn" else r"(select|nodes)=[^,\s]*"
                sign = "," if chunk == "$" else ":"
                spec = re.sub(chunk, rf"\g<0>{sign}{key}={value}", spec, count=1)
    return {"resource_spec": spec}


def site_directives(cluster: Cluster, site: Mapping[str, Any]) -> list[str] | None:
    """The site's further directives, but for those that would undo the job's cores or memory."""
    if cluster.scheduler not in _SIZING or _setting(site, "job-directives-skip"):
        # A site that removes the usual lines needs all of its further ones.
        return None
    sizes = zip(_SIZING[cluster.scheduler], (cluster.cores, cluster.memory), strict=True)
    undoing = [pattern for pattern, given in sizes if given]
    lines = _setting(site, "job-extra-directives") or ()
    return [line for line in lines if not any(re.match(p, line.strip()) for p in undoing)]


def _setting(site: Mapping[str, Any], key: str) -> Any:
    return site.get(key) or site.get(key.replace("-", "_"))
