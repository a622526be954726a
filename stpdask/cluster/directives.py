"""The directives of a job script: where the user's own replace dask-jobqueue's, and what they grant."""

import re
import shlex
from dataclasses import dataclass

_MARKS = ("#SBATCH ", "#PBS ", "#$ ", "#BSUB ")


@dataclass(frozen=True)
class Resource:
    """Something that dask-jobqueue always asks the queue for, and that a user may ask for too."""

    line: str
    """How dask-jobqueue's own directive starts."""
    word: str
    """A pattern for a word that asks for the same, in any of the queue's spellings."""


TIME = {
    "slurm": Resource("#SBATCH -t ", r"-t.*|--time(=.*)?"),
    "pbs": Resource("#PBS -l walltime=", r"(-l|.*,)?walltime=.*"),
    "sge": Resource("#$ -l h_rt=", r"(.*,)?h_rt=.*"),
    "lsf": Resource("#BSUB -W ", r"-W(\d.*)?"),
}
MEMORY = {
    "slurm": Resource("#SBATCH --mem=", r"--mem(-per-\w+)?(=.*)?"),
    "lsf": Resource("#BSUB -M ", r"-M(\d.*)?"),
}


def without_duplicate(script: str, generated: list[str], resource: Resource) -> str:
    r"""Drop dask-jobqueue's directive, one of the `generated` lines, if another asks for the same resource.

    A queue may refuse the pair, as sbatch does two kinds of memory, or may heed the wrong one.

    >>> script = "#SBATCH --mem=8G\n#SBATCH --mem-per-cpu=2G"
    >>> without_duplicate(script, ["#SBATCH --mem=8G"], MEMORY["slurm"])
    '#SBATCH --mem-per-cpu=2G'
    """
    own = [line for line in generated if line.startswith(resource.line)]
    if not own:
        return script
    others = script.split("\n")
    others.remove(own[-1])  # an earlier one is the user's `resource_spec`
    if any(re.fullmatch(resource.word, word) for word in _words(others)):
        return "\n".join(others)
    return script


def slurm_memory(script: str) -> int | None:
    r"""Return the bytes that a SLURM script asks for, or None if that depends on the node or its GPUs.

    >>> slurm_memory("#SBATCH --cpus-per-task=4\n#SBATCH --mem-per-cpu 100") // 2**20
    400
    """
    words = " ".join(_words(script.split("\n")))
    requests = re.findall(r"(?<!\S)--mem(-per-cpu)?[= ](\d+)([KMGTkmgt]?)", words)
    if not requests:
        return None
    per_cpu, number, unit = requests[-1]
    size = int(number) * 1024 ** (1 + "KMGT".index(unit.upper() or "M"))
    if per_cpu:
        cpus = re.findall(r"(?<!\S)(?:-c ?|--cpus-per-task[= ])(\d+)", words)
        if not cpus:
            return None
        size *= int(cpus[-1])
    return size or None  # --mem=0 is the whole node's


def _words(lines: list[str]) -> list[str]:
    """Split those lines that are directives into words, without the queue's mark or a comment."""
    words = []
    for line in lines:
        if line.startswith(_MARKS):
            options = line.partition(" ")[2]
            try:
                words += shlex.split(options, comments=True)
            except ValueError:  # an open quote, which is for the queue to judge
                words += options.split()
    return words
