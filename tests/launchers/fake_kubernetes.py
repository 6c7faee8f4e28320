"""Loopback stand-ins for an API server, which only stores objects, and for a kubelet."""

import contextlib
import json
import os
import re
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

_RESOURCES = {
    ("api/v1", "persistentvolumeclaims"),
    ("api/v1", "secrets"),
    ("api/v1", "serviceaccounts"),
    ("apis/batch/v1", "jobs"),
    ("apis/kubernetes.dask.org/v1", "daskclusters"),
    ("apis/networking.k8s.io/v1", "networkpolicies"),
    ("apis/rbac.authorization.k8s.io/v1", "rolebindings"),
    ("apis/rbac.authorization.k8s.io/v1", "roles"),
}


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def write_kubeconfig(port: int) -> None:
    context = {"cluster": "test", "user": "test", "namespace": "lab"}
    config = {
        "current-context": "test",
        "clusters": [{"name": "test", "cluster": {"server": f"http://127.0.0.1:{port}"}}],
        "users": [{"name": "test", "user": {}}],
        "contexts": [{"name": "test", "context": context}],
    }
    Path(os.environ["KUBECONFIG"]).write_text(json.dumps(config))


class ApiServer:
    """Has one namespace, lab. Objects are kept by (plural, name)."""

    def __init__(self):
        self.objects = {}
        self.requests = []  # (method, plural, name)
        self.refusals = {}  # plural -> HTTP status

    def add(self, plural, name):
        self.objects[plural, name] = {"metadata": {"name": name}}

    def end_job(self, name, outcome):
        self.objects["jobs", name]["status"] = {"conditions": [{"type": outcome, "status": "True"}]}

    def answer(self, method, path, body):
        if path.rstrip("/") == "/version":
            return 200, {"gitVersion": "v1.33.0"}
        group, namespace, plural, name = re.fullmatch(
            r"/(.+)/namespaces/([^/]+)/([^/]+)/?(.*)", path
        ).groups()
        self.requests.append((method, plural, name))
        if plural in self.refusals:
            return self.refusals[plural], {"message": f"{plural} is refused"}
        if namespace != "lab":
            return 404, {"message": f'namespaces "{namespace}" not found'}
        assert (group, plural) in _RESOURCES
        if method == "POST":
            key = plural, body["metadata"]["name"]
            if key in self.objects:
                return 409, {"message": "already exists"}
            body["metadata"]["uid"] = f"uid-{len(self.requests)}"
            self.objects[key] = body
            return 201, body
        if (plural, name) not in self.objects:
            return 404, {"message": "not found"}
        found = self.objects[plural, name]
        if method == "DELETE":
            del self.objects[plural, name]
            for key, other in list(self.objects.items()):
                owners = other["metadata"].get("ownerReferences", [])
                if found["metadata"]["uid"] in [owner["uid"] for owner in owners]:
                    del self.objects[key]
        return 200, found

    @contextlib.contextmanager
    def serving(self):
        answer = self.answer

        class Handler(BaseHTTPRequestHandler):
            def reply(self):
                sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                status, body = answer(
                    self.command, urlsplit(self.path).path, json.loads(sent or "0")
                )
                self.send_response(status)
                self.end_headers()
                self.wfile.write(json.dumps(body).encode())

            do_GET = do_POST = do_DELETE = reply

            def log_message(self, *_):
                pass

        with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
            threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
            write_kubeconfig(server.server_port)
            try:
                yield self
            finally:
                server.shutdown()


def expand(word: str, variables: dict[str, str]) -> str:
    """What a kubelet does to each word of a container's command."""
    return re.sub(
        r"\$\$|\$\(([^)]*)\)",
        lambda match: "$" if match[0] == "$$" else variables.get(match[1], match[0]),
        word,
    )


class Kubelet(contextlib.ExitStack):
    """Runs containers' commands as processes, with loopback in place of the pod network."""

    def __init__(self, logs: Path, volume: Path, secrets: dict[str, dict[str, str]]):
        super().__init__()
        self.logs, self.volume, self.secrets = logs, volume, secrets
        self.port = free_port()

    def start(self, container) -> subprocess.Popen:
        fields = {"status.podIP": "127.0.0.1", "metadata.namespace": "lab"}
        home = self.logs / f"{container['name']}-home"
        home.mkdir(exist_ok=True)
        variables = {}
        for source in container.get("envFrom", []):
            variables |= self.secrets[source["secretRef"]["name"]]
        for entry in container["env"]:
            reference = entry.get("valueFrom", {}).get("fieldRef", {}).get("fieldPath")
            variables[entry["name"]] = fields[reference] if reference else entry["value"]
        program, *words = (
            re.sub(r"//[\w-]+-scheduler:", "//127.0.0.1:", expand(word, variables))
            for word in container["command"] + container.get("args", [])
        )
        words = [re.sub(r"(?<=[:=])8786$", str(self.port), word) for word in words]
        with (self.logs / f"{container['name']}.log").open("ab") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", {"mwcr": "mwcr_dask"}.get(program, program), *words],
                cwd=self.volume if container.get("workingDir") == "/data" else home,
                env=os.environ | variables | {"HOME": str(home)},
                stdout=log,
                stderr=log,
            )
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def log(self, container: str) -> str:
        return (self.logs / f"{container}.log").read_text()
