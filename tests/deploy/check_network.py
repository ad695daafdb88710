"""`make check-network`: a scheduler, two workers and the job on four hosts, over TLS."""

import json
import subprocess
import sys
from contextlib import ExitStack

from tests.deploy import hosts, jobs
from tests.deploy.hosts import ip, on
from tests.deploy.jobs import DEPLOY, FIT

DRAWS = 200
LENGTH = "--draws", DRAWS, "--checkpoint-every", 0
"""Every draw is committed, so that the first shows long before the last."""
SCHEDULER = "10.77.0.1:8786"
STRANGER = """
import sys
from distributed import Client, Security
keys = dict(zip(["tls_ca_file", "tls_client_cert", "tls_client_key"], sys.argv[2:]))
Client(sys.argv[1], security=Security(**keys), timeout=5).close()
"""


def test_a_fit_over_tls_outlives_a_worker_that_is_cut_off(source, tmp_path):
    keys = tmp_path / "our keys"
    other = tmp_path / "other keys"
    folder = tmp_path / "results"
    for path in (keys, other):
        subprocess.run([DEPLOY / "keys.sh", path], check=True)
    env = jobs.environment(HMIRT_TLS=keys)
    with ExitStack() as stack:
        switch, head, driver, *workers = (stack.enter_context(hosts.host()) for _ in range(5))
        ip(switch, "link add bridge0 up type bridge")
        for k, name in enumerate([head, driver, *workers], 1):
            ip(switch, f"link add port{k} up master bridge0 type veth peer name eth0 netns {name}")
            ip(name, f"address add 10.77.0.{k}/24 dev eth0")
            ip(name, "link set eth0 up")

        def start(name, *command, **options):
            return stack.enter_context(jobs.running(on(name, *command), env=env, **options))

        def joins(scheme, *files):
            command = on(driver, sys.executable, "-c", STRANGER, f"{scheme}://{SCHEDULER}", *files)
            return subprocess.run(command, stderr=subprocess.DEVNULL).returncode == 0

        start(head, DEPLOY / "node.sh", "scheduler", "--host", "10.77.0.1")
        options = ["--interface", "eth0", "--nthreads", 1]
        for name in workers:
            start(name, DEPLOY / "node.sh", "worker", SCHEDULER, *options)
        command = jobs.job("--cluster", SCHEDULER, "--wait-for", 2, folder, *source, *FIT)
        log = tmp_path / "job.log"
        first = start(driver, *command, *LENGTH, stderr=stack.enter_context(log.open("w")))
        jobs.until(lambda: jobs.draws_in(folder), "the first draws", first)
        assert hosts.listening(head) == {("10.77.0.1", "8786"), ("127.0.0.1", "8787")}
        assert {address for address, _ in hosts.listening(workers[0])} == {"10.77.0.3", "127.0.0.1"}

        ip(switch, "link set port4 nomaster")  # Packets vanish, and no connection is reset.
        assert jobs.draws_in(folder) < DRAWS
        assert first.wait(900) == 0, log.read_text()
        print(log.read_text())
        assert f"tls://{SCHEDULER} of 2 workers" in log.read_text()
        assert "tls://10.77.0.4:" in log.read_text(), "the loss of the worker went unnoticed"
        assert "Traceback" not in log.read_text()

        assert joins("tls", keys / "ca.pem", keys / "cert.pem", keys / "key.pem")
        assert not joins("tls", keys / "ca.pem", other / "cert.pem", other / "key.pem")
        assert not joins("tcp")
    assert json.loads((folder / "run.json").read_text())["finished"]
    jobs.assert_as_undisturbed(folder, source, DRAWS, tmp_path / "undisturbed")
