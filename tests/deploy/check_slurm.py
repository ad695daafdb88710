"""`make check-slurm`: the job on a real one-node SLURM, through its workers' time limit."""

import json
import os
import re
import shutil
import socket
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.deploy import hosts, jobs
from tests.deploy.jobs import DEPLOY, FIT

CONFIGURATION = """
ClusterName=test
SlurmctldHost={node}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={home}/munge.socket
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
JobCompType=jobcomp/filetxt
JobCompLoc={home}/ended
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
NodeName={node} NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
PartitionName=main Nodes=ALL Default=YES State=UP
"""


class Slurm:
    def __init__(self, host, home, cwd):
        self.host = host
        self.home = home
        self.cwd = cwd
        self.env = jobs.environment(SLURM_CONF=home / "slurm.conf", HMIRT_DEPLOY=DEPLOY)

    def __call__(self, *command):
        return hosts.output(self.host, *command, env=self.env, cwd=self.cwd).strip()

    def submit(self, *words):
        workers = ["--interface", "lo", "--jobs", 2, "--cores", 1, "--memory", "2GB"]
        return self("sbatch", "--parsable", DEPLOY / "slurm.sbatch", *workers, *words)

    def ended(self):
        """Job number -> (state, exit status)."""
        text = (self.home / "ended").read_text()
        found = re.findall(r"JobId=(\d+) .* JobState=(\w+) .* ExitCode=(\d+)", text)
        return {number: (state, int(status)) for number, state, status in found}

    def log(self, number):
        return (self.cwd / f"slurm-{number}.out").read_text()


@pytest.fixture
def slurm(tmp_path):
    """SLURM's daemons listen on every interface, so they get a host of their own."""
    if not all(map(shutil.which, ["munged", "slurmctld", "slurmd", "sbatch"])):
        pytest.fail("Install Debian's slurm-wlm and munge.")
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        home.chmod(0o755)
        host = stack.enter_context(hosts.host())
        hosts.ip(host, "address add 127.0.0.2/8 dev lo")  # Else getaddrinfo sees no IPv4 at all.
        node = socket.gethostname().partition(".")[0]
        (home / "slurm.conf").write_text(CONFIGURATION.format(node=node, home=home))
        # No control group is used, and with a named plugin slurmd does not look for any.
        (home / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        (home / "spool").mkdir()
        (home / "munge.key").touch(0o600)
        (home / "munge.key").write_bytes(os.urandom(128))
        (cwd := tmp_path / "a folder; $(with) marks").mkdir()
        slurm = Slurm(host, home, cwd)

        def start(*command):
            return stack.enter_context(jobs.running(hosts.on(host, *command), env=slurm.env))

        files = [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed")]
        munge = start("munged", "--foreground", f"--socket={home}/munge.socket", *files)
        jobs.until((home / "munge.socket").exists, "munge", munge)
        daemons = start("slurmctld", "-D"), start("slurmd", "-D", "-N", node)
        jobs.until(lambda: slurm("sinfo", "-h", "-o", "%T") == "idle", "SLURM", *daemons)
        yield slurm


def test_the_job_outlives_its_workers_and_its_own_time_limit(slurm, source, tmp_path):
    folder = tmp_path / "results"
    first = slurm.submit("--walltime", "1", folder, *source, *FIT, "--draws", jobs.ENDLESS)

    def while_it_runs(condition, what):
        def checked():
            assert first not in slurm.ended(), slurm.log(first)
            return condition()

        jobs.until(checked, what)

    def timed_out():
        return [number for number, (state, _) in slurm.ended().items() if state == "TIMEOUT"]

    while_it_runs(lambda: jobs.draws_in(folder), "the first draws")
    everywhere = {port for address, port in hosts.listening(slurm.host) if address != "127.0.0.1"}
    assert everywhere == {"6817", "6818"}, "only SLURM's own daemons may listen elsewhere"
    while_it_runs(lambda: len(timed_out()) >= 2, "both workers' time limit")
    before = jobs.draws_in(folder)
    while_it_runs(lambda: jobs.draws_in(folder) > before + 20, "draws from new workers")

    slurm("scancel", "--batch", "--signal=TERM", first)  # As --signal does before the limit.
    jobs.until(lambda: not slurm("squeue", "-h"), "an empty queue")
    print(slurm.log(first))
    assert slurm.ended()[first][1] == 143
    assert "Dask cluster tls://" in slurm.log(first)
    assert "Traceback" not in slurm.log(first)
    assert not list(slurm.cwd.glob(".hmirt-*")), "the keys were left behind"

    draws = json.loads((folder / "run.json").read_text())["draws"] + 10
    second = slurm.submit("--wait-for", 2, folder, *source, *FIT, "--draws", draws)
    jobs.until(lambda: not slurm("squeue", "-h"), "the second attempt")
    print(slurm.log(second), slurm.ended())
    assert slurm.ended()[second] == ("COMPLETED", 0)
    jobs.assert_as_undisturbed(folder, source, draws, tmp_path / "undisturbed")


def test_a_refusal_by_slurm_is_reported(slurm, source, tmp_path):
    number = slurm.submit("--queue", "none", tmp_path / "results", *source)
    jobs.until(lambda: number in slurm.ended(), "the job's end")
    print(slurm.log(number))
    assert slurm.ended()[number] == ("FAILED", 2)
    assert "invalid partition" in slurm.log(number).lower()
    assert "Traceback" not in slurm.log(number)
