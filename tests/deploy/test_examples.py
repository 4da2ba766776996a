"""The examples in deploy/, for what their validators do not see."""

import contextlib
import ipaddress
import itertools
import re
import shlex
import shutil
import unittest
from pathlib import Path
from typing import Any
from urllib.parse import quote

import yaml
from harness import FRONT, KEY, PNG, ROOT, Sealed, camod, code_blocks, eventually, get, run, sign

IMAGE = "http://origin.example/a.png"


def manifest(name: str) -> Any:
    return next(yaml.safe_load_all((ROOT / "deploy" / name).read_text()))


def as_variables(flags: list[str]) -> dict[str, str]:
    pairs = re.findall(r"--([\w-]+)(?:[= ](?!--)(\S+))?", " ".join(flags))
    return {f"CAMOD_{name.upper().replace('-', '_')}": value or "true" for name, value in pairs}


REPLICA_POD = manifest("kubernetes/deployment.yaml")["spec"]["template"]["spec"]
SIDECAR_POD = manifest("kubernetes/sidecar.yaml")["spec"]["template"]["spec"]
REPLICA, SIDECAR = REPLICA_POD["containers"][0], SIDECAR_POD["initContainers"][0]
SIDECAR_VARIABLES = {entry["name"]: entry["value"] for entry in SIDECAR["env"]}
COMPOSE = manifest("compose/compose.yaml")["services"]["camod"]


class Defaults(unittest.TestCase):
    def test_no_example_sizes_camod_by_hand_or_changes_a_default(self) -> None:
        unit = shlex.split((ROOT / "deploy/systemd/environment").read_text(), comments=True)
        sizes = ["MEMORY", "MAX_REQUESTS", "MAX_CONNECTIONS", "CACHE_SIZE", "MAX_SIZE"]
        defaults = [*sizes, "CACHE_MIN_TTL", "TIMEOUT", "MAX_REDIRECTS", "SERVER_NAME"]
        for example, variables in [
            ("deployment", as_variables(REPLICA["args"])),
            ("sidecar", SIDECAR_VARIABLES),
            ("compose", COMPOSE["environment"]),
            ("systemd", dict(line.split("=") for line in unit)),
        ]:
            with self.subTest(example):
                self.assertEqual([name for name in defaults if f"CAMOD_{name}" in variables], [])


class PodSecurity(unittest.TestCase):
    """The restricted level of Kubernetes' Pod Security Standards, as far as a manifest can break it."""

    def test_each_pod_is_restricted(self) -> None:
        allowed_volumes = {"configMap", "emptyDir", "persistentVolumeClaim", "projected", "secret"}
        allowed_settings = {"allowPrivilegeEscalation", "capabilities", "readOnlyRootFilesystem"}
        allowed_settings |= {"runAsNonRoot", "runAsUser", "seccompProfile"}
        for pod in REPLICA_POD, SIDECAR_POD:
            self.assertFalse([key for key in pod if key.startswith("host")])
            for volume in pod["volumes"]:
                self.assertLessEqual(set(volume) - {"name"}, allowed_volumes)
            for container in pod["containers"] + pod.get("initContainers", []):
                with self.subTest(container["name"]):
                    own = container["securityContext"]
                    context = pod.get("securityContext", {}) | own
                    self.assertLessEqual(set(context), allowed_settings)
                    self.assertIs(own["allowPrivilegeEscalation"], False)
                    self.assertEqual(own["capabilities"], {"drop": ["ALL"]})
                    self.assertIs(context["runAsNonRoot"], True)
                    self.assertNotEqual(context.get("runAsUser"), 0)
                    self.assertEqual(context["seccompProfile"], {"type": "RuntimeDefault"})
                    self.assertFalse([port for port in container.get("ports", []) if "hostPort" in port])


class NetworkPolicy(unittest.TestCase):
    """Reads the policy as a table. Nothing is dialled."""

    def permits(self, host: str, protocol: str, port: int) -> bool:
        def holds(network: str) -> bool:
            return ipaddress.ip_address(host) in ipaddress.ip_network(network)

        for rule in manifest("kubernetes/network-policy.yaml")["spec"]["egress"]:
            blocks = [peer["ipBlock"] for peer in rule.get("to", [])]
            at_host = any(holds(b["cidr"]) and not any(map(holds, b["except"])) for b in blocks)
            at_port = any(p["protocol"] == protocol and p.get("port", port) == port for p in rule["ports"])
            if at_port and (at_host or not blocks):
                return True
        return False

    def test_dns_is_open_at_a_node_local_cache(self) -> None:
        for host in "169.254.20.10", "169.254.25.10", "10.96.0.10", "fd00::a":
            self.assertTrue(self.permits(host, "UDP", 53) and self.permits(host, "TCP", 53), host)
            self.assertFalse(self.permits(host, "TCP", 8080), host)

    def test_nat64_reaches_what_ipv4_does_and_no_more(self) -> None:
        private = "0.0.0.1 10.255.0.1 100.127.0.1 127.0.0.1 168.63.129.16 169.254.169.254 172.31.0.1"
        private += " 192.168.255.1 198.19.0.1 255.255.255.255"
        public = "11.0.0.1 100.128.0.1 168.63.129.17 172.32.0.1 198.20.0.1 203.0.113.1"
        for host in f"{private} {public}".split():
            for spelling in host, f"64:ff9b::{host}":
                self.assertEqual(self.permits(spelling, "TCP", 443), host in public.split(), spelling)

    def test_ipv6_is_open_where_it_is_global(self) -> None:
        hosts = ["2001:db8::1", "fd00:ec2::254", "fe80::1", "2002:a00:1::1"]
        self.assertEqual([host for host in hosts if self.permits(host, "TCP", 443)], hosts[:1])


class Settings(Sealed):
    def mount(self, pod: Any, container: Any) -> None:
        """Lays out the container's volumes under the scratch folder, as a kubelet would."""
        secret, config_map = yaml.safe_load_all((ROOT / "deploy/kubernetes/config.yaml").read_text())
        contents = {
            ("secret", secret["metadata"]["name"]): dict.fromkeys(secret["stringData"], KEY),
            ("configMap", config_map["metadata"]["name"]): config_map["data"],
        }
        volumes = {volume["name"]: volume for volume in pod["volumes"]}
        for mount in container["volumeMounts"]:
            folder, volume = self.scratch / mount["mountPath"].lstrip("/"), volumes[mount["name"]]
            folder.mkdir(parents=True)
            if "emptyDir" in volume:
                continue
            for source in volume["projected"]["sources"] if "projected" in volume else [volume]:
                kind = "secret" if "secret" in source else "configMap"
                name = source[kind].get("secretName") or source[kind]["name"]
                for file, text in contents[kind, name].items():
                    (folder / file).write_text(text)

    def in_scratch(self, variables: dict[str, str]) -> dict[str, str]:
        return {name: re.sub("^/(?=etc|var)", f"{self.scratch}/", value) for name, value in variables.items()}

    def assert_works_with(self, variables: dict[str, str], probed: str, prefix: str) -> None:
        moved = self.in_scratch(variables)
        self.assertTrue(Path(moved["CAMOD_LIST_DIR"]).parent.is_dir(), "a volume holds the copies")
        private = "127.0.0.1:" + moved["CAMOD_METRICS_LISTEN"].split(":")[1]
        image = prefix + sign(IMAGE)
        with camod(probed, variables=moved):
            self.assert_serves("127.0.0.1:8080", image)
            self.assertEqual(get("127.0.0.1:8080", prefix + sign("http://tracker.example/"))[0], 404)
            with open(moved["CAMOD_FILTER_RULESET"], "a") as rules:
                print(f"https://{FRONT}{image}", file=rules)
            eventually("the image is down", lambda: get("127.0.0.1:8080", image)[0] == 404)
            run("curl", "--fail", "--request", "PURGE", private + image)
            self.assertIn(b"\ncamo_cache_entries 0\n", get(private, "/metrics")[1])

    def compose_variables(self) -> dict[str, str]:
        """Lays out its volumes too."""
        for volume in COMPOSE["volumes"]:
            source, target = volume.split(":")[:2]
            folder = self.scratch / target.lstrip("/")
            folder.mkdir(parents=True, exist_ok=True)
            if source.startswith("./"):
                shutil.copytree(ROOT / "deploy/compose" / source, folder, dirs_exist_ok=True)
        return dict(COMPOSE["environment"], CAMOD_KEY=KEY)

    def test_a_replica_passes_its_probe_serves_an_image_and_takes_it_down_as_it_runs(self) -> None:
        self.mount(REPLICA_POD, REPLICA)
        ports = {port["name"]: port["containerPort"] for port in REPLICA["ports"]}
        probed = ports[REPLICA["readinessProbe"]["httpGet"]["port"]]
        self.assert_works_with(as_variables(REPLICA["args"]), f"127.0.0.1:{probed}", "")

    def test_so_does_a_sidecar(self) -> None:
        self.mount(SIDECAR_POD, SIDECAR)
        self.assert_works_with(SIDECAR_VARIABLES, "127.0.0.1:8080", "/camo")

    def test_so_does_compose(self) -> None:
        self.assertEqual(
            COMPOSE["ports"], [f"127.0.0.1:9180{COMPOSE['environment']['CAMOD_METRICS_LISTEN']}"]
        )
        self.assert_works_with(self.compose_variables(), "127.0.0.1:8080", "/camo")

    def test_so_does_the_manuals_container(self) -> None:
        blocks = (text for _, text in code_blocks(ROOT / "docs/deployment.md"))
        command = next(text for text in blocks if "docker run" in text)
        variables = dict(re.findall(r"--env (\w+)=(\S+)", command), CAMOD_KEY=KEY)
        self.assertIn('--volume "$PWD/deploy/compose/rules:/etc/camod:ro"', command)
        self.compose_variables()
        self.assert_works_with(variables, "127.0.0.1:8080", "")

    def test_each_nginx_file_passes_the_longest_target_and_long_headers_and_no_metrics(self) -> None:
        self.set_hosts("127.0.0.1 camod\n")
        longest = f"{IMAGE}?".ljust(8192, "/")
        paths = [sign(longest), f"/{sign(longest).split('/')[1]}?url={quote(longest, safe='')}"]
        paths.append(sign("http://origin.example/tagged"))
        private = ["/metrics", "//metrics/", "/%6detrics", "/debug/vars", "/debug//vars/", "/a/../metrics"]
        with camod("127.0.0.1:8080", "--metrics", "--path-prefix=/camo", variables={"CAMOD_KEY": KEY}):
            for site, prefix in ("nginx/camod.conf", ""), ("compose/app.conf", "/camo"):
                with self.subTest(site), self.nginx(site):
                    eventually("an image", lambda: get(FRONT, prefix + sign(IMAGE)) == (200, PNG))  # noqa: B023
                    for path in paths:
                        self.assert_serves(FRONT, prefix + path)
                    for path in private:
                        self.assertIn(get(FRONT, prefix + path)[0], (403, 404), path)

    def test_nginx_lets_a_page_of_images_through_and_not_a_flood(self) -> None:
        with camod("127.0.0.1:8080", variables={"CAMOD_KEY": KEY}), self.nginx("nginx/camod.conf"):
            statuses = (get(FRONT, "/status")[0] for _ in range(20_000))
            self.assertEqual(set(itertools.islice(statuses, 1000)), {200})
            self.assertIn(429, statuses)

    def test_in_compose_the_app_and_camod_each_outlive_a_restart_of_the_other(self) -> None:
        self.assertNotIn("network_mode", COMPOSE)

        def camod_at(host: str) -> contextlib.AbstractContextManager[None]:
            self.set_hosts(f"{host} camod\n")
            variables = self.in_scratch(self.compose_variables())
            return camod(f"{host}:8080", f"--listen={host}:8080", variables=variables)

        def wait_for_image() -> None:
            eventually("an image", lambda: get(FRONT, "/camo" + sign(IMAGE)) == (200, PNG))

        with contextlib.ExitStack() as app:
            app.enter_context(self.nginx("compose/app.conf"))
            with camod_at("127.0.0.3"):
                wait_for_image()
            with camod_at("127.0.0.4"):
                wait_for_image()
                app.close()
                with self.nginx("compose/app.conf"):
                    wait_for_image()
