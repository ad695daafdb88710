"""`make check-templates`: each template against its provider's schema, offline.

Every validator must also reject the template with one planted fault.
"""

import json
import subprocess
from importlib.metadata import distribution
from pathlib import Path

import botocore.session
import jsonschema
import kubernetes_validate
import pytest
import yaml
from botocore.validate import validate_parameters
from google.cloud import batch_v1

DEPLOY = Path(__file__).parents[2] / "deploy"


def tool(name, *words, text):
    done = subprocess.run([name, *words, "-"], input=text, text=True, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr


def dockerfile(text):
    tool("hadolint", text=text)


def compose(text):
    as_json = json.dumps(yaml.safe_load(text))
    tool("check-jsonschema", "--builtin-schema", "vendor.compose-spec", text=as_json)


def kubernetes(text):
    job, policy = yaml.safe_load_all(text)
    chart = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator"
    path = distribution("dask-kubernetes").locate_file(f"{chart}/crds/daskjob.yaml")
    crd = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    (version,) = crd["versions"]
    assert job["apiVersion"] == f"{crd['group']}/{version['name']}"
    assert job["kind"] == crd["names"]["kind"]
    schema = closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    jsonschema.Draft4Validator(schema).validate(job["spec"])
    kubernetes_validate.validate(policy, kubernetes_validate.utils.latest_version(), strict=True)


def closed(schema):
    """Kubernetes drops unknown fields without a word. This schema refuses them."""
    if "properties" in schema:
        schema.setdefault("additionalProperties", False)
        for field in schema["properties"].values():
            closed(field)
    if "items" in schema:
        closed(schema["items"])
    return schema


def aws(operation):
    def validate(text):
        model = botocore.session.get_session().get_service_model("batch")
        shape = model.operation_model(operation).input_shape
        validate_parameters(json.loads(text), shape)
        enums(json.loads(text), shape)

    return validate


def enums(value, shape):
    """botocore leaves these to the server."""
    if shape.type_name == "structure":
        for name, member in value.items():
            enums(member, shape.members[name])
    elif shape.type_name == "list":
        for member in value:
            enums(member, shape.member)
    elif shape.metadata.get("enum"):
        assert value in shape.metadata["enum"], value


def google(text):
    batch_v1.Job.from_json(text, ignore_unknown_fields=False)


VALIDATORS = {
    "Dockerfile": dockerfile,
    "compose.yaml": compose,
    "kubernetes.yaml": kubernetes,
    "aws/compute-environment.json": aws("CreateComputeEnvironment"),
    "aws/job-queue.json": aws("CreateJobQueue"),
    "aws/job-definition.json": aws("RegisterJobDefinition"),
    "google/job.json": google,
}


@pytest.mark.parametrize("name", VALIDATORS)
def test_the_template_is_valid(name):
    VALIDATORS[name]((DEPLOY / name).read_text())


@pytest.mark.parametrize(
    ("name", "right", "wrong", "complaint"),
    [
        ("Dockerfile", "USER 1000:1000", "USER root", "should not be root"),
        ("Dockerfile", "WORKDIR", "WORKDIRECTORY", "unexpected|missing"),
        ("compose.yaml", "depends_on", "depend_on", "depend_on"),
        ("kubernetes.yaml", "replicas: 4", "replicas: four", "four"),
        ("kubernetes.yaml", "volumeMounts", "volumeMount", "'volumeMount' was unexpected"),
        ("kubernetes.yaml", "policyTypes", "policyType", "policyType"),
        ("aws/compute-environment.json", '"SPOT"', '"SPOTS"', "SPOTS"),
        ("aws/job-queue.json", '"priority": 1,', "", "priority"),
        ("aws/job-definition.json", "evaluateOnExit", "onExit", "onExit"),
        ("aws/job-definition.json", '"RETRY"', '"AGAIN"', "AGAIN"),
        ("google/job.json", "maxRetryCount", "maxRetries", "maxRetries"),
        ("google/job.json", '"SPOT"', '"SPOTS"', "SPOTS"),
    ],
)
def test_a_broken_template_is_rejected(name, right, wrong, complaint):
    text = (DEPLOY / name).read_text()
    assert right in text
    with pytest.raises(Exception, match=complaint):
        VALIDATORS[name](text.replace(right, wrong))
