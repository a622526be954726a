import shlex
import subprocess
import sys

import pytest

import stpdask
from tests.pictures import photograph
from tests.system import ROOT

GOOD = "system: slurm\noptions:\n  cores: 4\n  processes: 2\n  memory: 8GB\n"


def plan(profile, **options):
    return stpdask.decompose(photograph(), block=4, rank=5, cluster=profile, dry_run=True, **options)


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("slurm", "#SBATCH -t 02:00:00"),
        ("slurm-adaptive", "--lifetime 50m"),
        ("pbs", "#PBS -l walltime=02:00:00"),
        ("sge", "#$ -pe smp 8"),
        ("lsf", "#BSUB -W 02:00"),
    ],
)
def test_shipped_profiles_give_job_scripts(name, line):
    script = plan(ROOT / "configs" / "clusters" / f"{name}.yaml").job_script
    assert line in script
    assert "--nworkers 8" in script


def test_text_in_a_job_script_stays_text(tmp_path):
    (tmp_path / "p.yaml").write_text(f"{GOOD}  local-directory: $TMPDIR/a b;`c`\n")
    planned = plan(tmp_path / "p.yaml", workers=6)
    assert "$TMPDIR/a b;`c`" in shlex.split(planned.job_script.splitlines()[-1])
    assert planned.workers.startswith("3 SLURM job(s)")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"{GOOD}  waltime: 1:00:00", "line 6: unknown key 'waltime'; did you mean 'walltime'"),
        (f'{GOOD}  queue: "a\\nrm x"', "line 6: 'queue' must not hold a line break"),
        (f"{GOOD}jobs: 0", "line 6: 'jobs' must be from 1"),
        (f"{GOOD}wait: soon", "line 6: 'wait': expected a time"),
        (GOOD.replace("8GB", "8"), "line 5: 'memory' is only 8 bytes"),
        (GOOD.replace("slurm", "moab"), "line 1: 'system' must be one of"),
        ("system: pbs", "how much cores and memory"),
    ],
)
def test_a_bad_profile_is_refused_by_its_line(tmp_path, text, words):
    (tmp_path / "p.yaml").write_text(text)
    with pytest.raises(stpdask.InputError, match=f"p.yaml.*{words}"):
        plan(tmp_path / "p.yaml")


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "dask_jobqueue", None)
    (tmp_path / "p.yaml").write_text(GOOD)
    with pytest.raises(stpdask.InputError, match="'jobqueue' extra"):
        plan(tmp_path / "p.yaml")


def test_a_profile_leaves_the_callers_ctrl_c_alone():
    code = "import sys, pathlib, stpdask.cluster.profile as p; p.read_profile(pathlib.Path(sys.argv[1]));"
    code += "assert signal.getsignal(signal.SIGINT) is before"
    profile = ROOT / "configs" / "clusters" / "slurm.yaml"
    subprocess.run(
        [sys.executable, "-c", f"import signal; before = signal.getsignal(2); {code}", profile], check=True
    )
