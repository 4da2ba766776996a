"""deploy/kubernetes, given to a real API server. It has no node, so no pod runs."""

import contextlib
import http.client
import json
import shutil
import ssl
import unittest
from typing import Any

import yaml
from harness import ROOT, TIMEOUT, Sealed, daemon, eventually, run

TOKEN = "of-an-administrator"
ETCD = "http://127.0.0.1:2379"


def request(method: str, path: str, body: Any = None) -> tuple[int, str | None, Any]:
    """The status, the warnings and the body."""
    trusting = ssl.create_default_context()
    trusting.check_hostname, trusting.verify_mode = False, ssl.CERT_NONE
    connection = http.client.HTTPSConnection("127.0.0.1:6443", timeout=TIMEOUT, context=trusting)
    with contextlib.closing(connection):
        headers = {"Authorization": f"Bearer {TOKEN}", "Content-Type": "application/json"}
        connection.request(method, path, body and json.dumps(body), headers)
        response = connection.getresponse()
        return response.status, response.getheader("Warning"), response.read().decode()


def create(resource: Any) -> tuple[int, str | None, Any]:
    group = "/api/v1" if resource["apiVersion"] == "v1" else f"/apis/{resource['apiVersion']}"
    known = json.loads(request("GET", group)[2])["resources"]
    plural = next(each["name"] for each in known if each["kind"] == resource["kind"])
    return request("POST", f"{group}/namespaces/strict/{plural}?fieldValidation=Strict", resource)


def pod_of(deployment: Any) -> Any:
    metadata = {"generateName": deployment["metadata"]["name"]}
    return {"apiVersion": "v1", "kind": "Pod", **deployment["spec"]["template"], "metadata": metadata}


@unittest.skipUnless(shutil.which("kube-apiserver") and shutil.which("etcd"), "no kube-apiserver or no etcd")
class ApiServer(Sealed):
    def start(self, *command: str) -> None:
        """Its long log is left out."""
        server = self.enterContext(daemon("sh", "-c", 'exec "$0" "$@" 2>/dev/null', *command))
        self.addCleanup(server.kill)

    def setUp(self) -> None:
        super().setUp()
        key, tokens = self.scratch / "accounts.key", self.scratch / "tokens.csv"
        run("openssl", "genrsa", "-out", key)
        tokens.write_text(f"{TOKEN},admin,1,system:masters\n")
        etcd = ["etcd", f"--data-dir={self.scratch}/etcd", "--unsafe-no-fsync"]
        self.start(*etcd, f"--listen-client-urls={ETCD}", f"--advertise-client-urls={ETCD}")
        self.start(
            "kube-apiserver",
            *[f"--etcd-servers={ETCD}", f"--cert-dir={self.scratch}", f"--token-auth-file={tokens}"],
            *[f"--service-account-key-file={key}", f"--service-account-signing-key-file={key}"],
            *[
                "--service-account-issuer=https://cluster.example",
                "--service-cluster-ip-range=10.0.0.0/24",
            ],
            *[
                "--bind-address=127.0.0.1",
                "--advertise-address=127.0.0.1",
                "--endpoint-reconciler-type=none",
            ],
            # No controller runs that would make the default account.
            "--disable-admission-plugins=ServiceAccount",
        )
        eventually("the API server is ready", lambda: request("GET", "/readyz")[0] == 200)
        labels = {f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")}
        namespace = {"metadata": {"name": "strict", "labels": labels}}
        self.assertEqual(request("POST", "/api/v1/namespaces", namespace)[0], 201)

    def test_it_takes_every_manifest_and_its_pods_at_the_restricted_level(self) -> None:
        files = sorted((ROOT / "deploy/kubernetes").glob("*.yaml"))
        resources = [resource for file in files for resource in yaml.safe_load_all(file.read_text())]
        pods = [pod_of(resource) for resource in resources if resource["kind"] == "Deployment"]
        self.assertEqual(len(pods), 2)
        for resource in resources + pods:
            status, warnings, body = create(resource)
            self.assertEqual((status, warnings), (201, None), body)

        for pod in pods:
            del pod["spec"]["containers"][0]["securityContext"]["capabilities"]
            status, _, body = create(pod)
            self.assertEqual(status, 403)
            self.assertIn("violates PodSecurity", body)
