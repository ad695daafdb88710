"""What no schema can tell: that the templates' commands parse, stay private and retry rightly."""

import fnmatch
import json
import re
import runpy
import subprocess

import pytest
import yaml

from tests.deploy.jobs import DEPLOY

JOB = "/opt/hmirt/job.py"


def load(name):
    text = (DEPLOY / name).read_text()
    text = re.sub(r"\$\{\w+:-([^}]*)\}", r"\1", text)
    return json.loads(text) if name.endswith(".json") else next(yaml.safe_load_all(text))


SERVICES = load("compose.yaml")["services"]
KUBERNETES = load("kubernetes.yaml")["spec"]
RUNNER = KUBERNETES["job"]["spec"]["containers"][0]
AWS = load("aws/job-definition.json")
GOOGLE = load("google/job.json")
TASK = GOOGLE["taskGroups"][0]["taskSpec"]
CONTAINER = TASK["runnables"][0]["container"]


@pytest.mark.parametrize(
    "command",
    [
        SERVICES["job"]["entrypoint"] + SERVICES["job"]["command"],
        RUNNER["command"] + RUNNER["args"],
        AWS["containerProperties"]["command"],
        [CONTAINER["entrypoint"], *CONTAINER["commands"]],
    ],
)
def test_every_template_runs_the_job_with_no_shell(command):
    assert command[:2] == ["python", JOB]
    script = runpy.run_path(str(DEPLOY / "job.py"))
    given = script["main"].make_context("job.py", command[2:]).params
    job = script["Job"](given["folder"], given["words"])
    if given["cluster"]:
        job.check_for_cluster()


def test_no_port_is_public():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert ports == ["127.0.0.1:8787:8787"]
    assert not any("network_mode" in service for service in SERVICES.values())
    assert KUBERNETES["cluster"]["spec"]["scheduler"]["service"]["type"] == "ClusterIP"
    assert not re.search("hostNetwork|hostPort", json.dumps(KUBERNETES))


@pytest.mark.parametrize("role", ["scheduler", "worker"])
@pytest.mark.parametrize(
    ("words", "starts"),
    [
        (["--host", "127.0.0.1"], True),
        (["--interface=lo"], True),
        ([], False),
        (["--host="], False),
        (["--host", ""], False),
    ],
)
def test_a_node_must_be_told_where_to_listen(role, words, starts, tmp_path):
    (tmp_path / "dask").write_text('#!/bin/sh\necho "$@"\n')
    (tmp_path / "dask").chmod(0o755)
    command = [DEPLOY / "node.sh", role, *words]
    done = subprocess.run(command, env={"PATH": tmp_path}, capture_output=True, text=True)
    assert done.returncode == (0 if starts else 2)
    assert ("--dashboard-address 127.0.0.1:" in done.stdout) == starts
    assert ("--host or --interface" in done.stderr) != starts


def test_google_retries_every_loss_of_a_machine_but_not_the_time_limit():
    (policy,) = TASK["lifecyclePolicies"]
    reserved = {code for code in policy["actionCondition"]["exitCodes"] if code >= 50000}
    assert reserved == {50001, 50002, 50003, 50004, 50006}


@pytest.mark.parametrize(("status", "retried"), [(1, True), (143, True), (2, False), (3, False)])
def test_only_what_can_succeed_is_retried(status, retried):
    rules = [rule for rule in AWS["retryStrategy"]["evaluateOnExit"] if "onExitCode" in rule]
    first = next(rule for rule in rules if fnmatch.fnmatch(str(status), rule["onExitCode"]))
    assert (first["action"] == "RETRY") == retried
    (policy,) = TASK["lifecyclePolicies"]
    assert policy["action"] == "RETRY_TASK"
    assert (status in policy["actionCondition"]["exitCodes"]) == retried
