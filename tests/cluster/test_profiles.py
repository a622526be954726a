import os
import shlex
import subprocess
import sys
import warnings

import dask
import numpy as np
import pytest

import stpdask
from tests.pictures import photograph
from tests.system import ROOT

GOOD = "system: slurm\noptions:\n  cores: 4\n  processes: 2\n  memory: 8GB\n"
TIMED = f"{GOOD}  walltime: 10:00\n"
LOOPBACK = "  scheduler_options: {host: 127.0.0.1}\n"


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
    (tmp_path / "p.yaml").write_text(f"{TIMED}  local-directory: $TMPDIR/a b;`c`\n")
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


def directives_and_warnings(folder, system, options):
    (folder / "p.yaml").write_text(f"{GOOD.replace('slurm', system)}  {options}\n")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        script = plan(folder / "p.yaml").job_script
    directives = [line.partition(" ")[2] for line in script.splitlines()[1:] if line.startswith("#")]
    return directives, [str(one.message) for one in caught if one.category is stpdask.StpdaskWarning]


@pytest.mark.parametrize(
    ("options", "asked", "short"),
    [
        ("", "--mem=8G", False),
        ("job_extra_directives: --mem-per-cpu=2G", "--mem-per-cpu=2G", False),
        ("job_extra_directives: --mem-per-cpu 1000", "--mem-per-cpu 1000", True),
        ("job_extra_directives: --mem-per-gpu=1G", "--mem-per-gpu=1G", False),
        ("job_extra_directives: --mem=0", "--mem=0", False),
        ("job_extra_directives: --mem=4g", "--mem=4g", True),
        ("job_script_prologue: '#SBATCH --mem-per-cpu=2G'", "--mem-per-cpu=2G", False),
        ("job_extra_directives: --comment='no --mem here'", "--mem=8G", False),
    ],
)
def test_slurm_is_asked_for_memory_once(tmp_path, options, asked, short):
    directives, said = directives_and_warnings(tmp_path, "slurm", f"walltime: 10\n  {options}")
    assert [line for line in directives if line.startswith("--mem")] == [asked]
    assert ["workers may be killed" in text for text in said] == [True] * short


@pytest.mark.parametrize(
    ("system", "options", "default"),
    [
        ("slurm", "", True),
        ("slurm", "job_extra_directives: --time-min=5", True),
        ("slurm", "job_extra_directives: --time=2:00:00", False),
        ("slurm", "job_extra_directives: -p long -t120", False),
        ("slurm", "job_directives_skip: '-t '", False),
        ("pbs", "", True),
        ("pbs", "resource_spec: nodes=1,walltime=2:00:00", False),
        ("sge", "", True),
        ("sge", "resource_spec: h_rt=2:00:00", False),
        ("lsf", "job_extra_directives: -We 10", True),
        ("lsf", "job_extra_directives: -W 2:00", False),
    ],
)
def test_the_default_walltime_is_a_warning_and_yields_to_any_other(tmp_path, system, options, default):
    directives, said = directives_and_warnings(tmp_path, system, options)
    assert any("00:30" in line for line in directives) == default
    assert ["p.yaml has no 'walltime'" in text for text in said] == [True] * default


def test_a_walltime_from_dasks_configuration_counts(tmp_path):
    with dask.config.set({"jobqueue.slurm.walltime": "03:00:00"}):
        directives, said = directives_and_warnings(tmp_path, "slurm", "")
    assert "-t 03:00:00" in directives and not said


@pytest.fixture
def submit_to_lsf(tmp_path, monkeypatch):
    """Runs a profile, with these lines of shell as bsub."""

    def submit(shell, options=""):
        (tmp_path / "bsub").write_text(f"#!/bin/sh\n{shell}\n")
        (tmp_path / "bsub").chmod(0o755)
        (tmp_path / "p.yaml").write_text(TIMED.replace("slurm", "lsf") + LOOPBACK + options)
        monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
        monkeypatch.chdir(tmp_path)
        np.save("a.npy", photograph())
        stpdask.decompose("a.npy", "s", block=4, rank=5, cluster="p.yaml", wait=30)

    return submit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shell", "reason"),
    [
        ("grep -q '^#BSUB -W' && echo 'No such queue. Job not submitted.' >&2; exit 255", "No such queue"),
        ("echo 'Name a project.'; exit 255", "Name a project"),
        ("exit 3", "bsub exited with 3"),
        ("echo 'Try later.'", "Could not parse job id.*Try later"),
    ],
)
def test_a_refusal_by_lsf_gives_its_reason(submit_to_lsf, shell, reason):
    with pytest.raises(stpdask.RunError, match=f"refused the job of p.yaml: {reason}"):
        submit_to_lsf(shell)


def test_security_names_the_extra_that_it_needs(submit_to_lsf, monkeypatch):
    monkeypatch.setitem(sys.modules, "cryptography", None)
    with pytest.raises(stpdask.InputError, match=r"'security' needs cryptography.*'jobqueue' extra"):
        submit_to_lsf("exit 1", "  security: true")


def test_a_profile_leaves_the_callers_ctrl_c_alone():
    code = "import sys, pathlib, stpdask.cluster.profile as p; p.read_profile(pathlib.Path(sys.argv[1]));"
    code += "assert signal.getsignal(signal.SIGINT) is before"
    profile = ROOT / "configs" / "clusters" / "slurm.yaml"
    subprocess.run(
        [sys.executable, "-c", f"import signal; before = signal.getsignal(2); {code}", profile], check=True
    )
