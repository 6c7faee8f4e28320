"""Strict validation against Kubernetes' schemas and the Dask operator's own definition."""

import functools
from importlib.metadata import distribution

import jsonschema
import kubernetes_validate
import yaml

OLDEST_KUBERNETES = "1.29"  # earlier schemas demand onPodConditions in every failure rule
_CRD = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds/daskcluster.yaml"


def _closed(schema):
    """The API server drops unknown fields of a custom resource; here they are errors."""
    if isinstance(schema, list):
        return [_closed(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    closed = {key: _closed(value) for key, value in schema.items() if value is not None}
    if "properties" in closed and closed.get("type") == "object":
        closed.setdefault("additionalProperties", False)
    if closed.get("format") == "int-or-string":
        closed["type"] = ["integer", "string"]
    return closed


@functools.cache
def _cluster_schema():
    text = distribution("dask-kubernetes").locate_file(_CRD).read_text()
    crd = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return _closed(crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"])


def validate(manifest, version=OLDEST_KUBERNETES):
    if manifest["kind"] == "DaskCluster":
        assert manifest["apiVersion"] == "kubernetes.dask.org/v1"
        jsonschema.Draft4Validator(_cluster_schema()).validate(manifest["spec"])
    else:
        kubernetes_validate.validate(manifest, version, strict=True)


def made_by_operator(cluster):
    """The scheduler's Deployment and Service and a worker's Deployment, by the operator's code."""
    from dask_kubernetes.operator.controller import controller

    name, labels, spec = cluster["metadata"]["name"], cluster["metadata"]["labels"], cluster["spec"]
    return (
        controller.build_scheduler_deployment_spec(name, spec["scheduler"]["spec"], {}, labels),
        controller.build_scheduler_service_spec(name, spec["scheduler"]["service"], {}, labels),
        controller.build_worker_deployment_spec(
            f"{name}-default", "lab", name, "0123456789", spec["worker"]["spec"], {}, labels
        ),
    )
