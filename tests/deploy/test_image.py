"""The Dockerfile, built by buildah, which pulls its bases by their real names from a stand-in for Docker Hub."""

import functools
import http.server
import json
import os
import re
import shutil
import unittest
from pathlib import Path

from harness import CAMOD, KEY, ORIGIN_ADDRESS, ROOT, Sealed, daemon, eventually, get, run, sign

REGISTRY = (ORIGIN_ADDRESS, 5000)
RUST_VERSION = re.findall(r'rust-version = "(.*)"', (ROOT / "Cargo.toml").read_text())[0]
RUST = f"library/rust:{RUST_VERSION}-bookworm"


class Registry(http.server.SimpleHTTPRequestHandler):
    """Serves each image from the folder that `buildah commit` has made under its name."""

    def translate_path(self, path: str) -> str:
        if pull := re.fullmatch(r"/v2/(.+)/manifests/(.+)", path):
            return f"{self.directory}/{pull[1]}:{pull[2]}/manifest.json"
        blobs = Path(self.directory).glob(f"*/*/{path.partition('sha256:')[2] or 'none'}")
        return str(next(blobs, f"{self.directory}/"))

    def guess_type(self, path: object) -> str:
        return "application/vnd.oci.image.manifest.v1+json"

    def log_message(self, format: str, *args: object) -> None:
        pass


class Workflows(unittest.TestCase):
    def test_each_runs_in_the_image_that_the_dockerfile_builds_in(self) -> None:
        for workflow in (ROOT / ".github/workflows").iterdir():
            self.assertEqual(
                re.findall(r"^ +image: (.*)", workflow.read_text(), re.MULTILINE), [f"docker.io/{RUST}"]
            )


class Image(Sealed):
    def add_base(self, name: str, root: Path, *variables: str) -> None:
        """It is left in the registry alone, since buildah would find a local one by any short name."""
        container = run("buildah", "from", "scratch").strip()
        run("buildah", "copy", container, root, "/")
        run("buildah", "config", *[f"--env={variable}" for variable in variables], container)
        run("buildah", "commit", "--rm", container, f"dir:{self.scratch}/registry/{name}")

    def build_base(self) -> list[str]:
        """Stands for Rust's image. Gives buildah's flags.

        It borrows this machine's tools and target folder, so cargo finds the packages' build done.
        """
        root = self.scratch / "build"
        (root / "etc").mkdir(parents=True)
        for name in "bin", "lib", "lib64":
            (root / name).symlink_to(f"usr/{name}")
        (root / "tmp").mkdir()
        toolchain = run("rustc", "--print", "sysroot").strip()
        cargo_home = os.environ.get("CARGO_HOME", f"{Path.home()}/.cargo")
        self.add_base(RUST, root, f"PATH={toolchain}/bin:/usr/bin", f"CARGO_HOME={cargo_home}")
        borrowed = [f"{folder}:{folder}:ro" for folder in ["/usr", "/etc/alternatives", toolchain]]
        volumes = [*borrowed, f"{cargo_home}:{cargo_home}", f"{ROOT}/target:/src/target"]
        return [f"--volume={volume}" for volume in volumes]

    def run_base(self) -> None:
        """Stands for Alpine: a shell, no glibc, and the origin as its one authority."""
        root = self.scratch / "run"
        for folder in "bin", "etc/ssl/certs":
            (root / folder).mkdir(parents=True)
        shutil.copy("/bin/busybox", root / "bin/sh")
        shutil.copy(self.certificate, root / "etc/ssl/certs/ca-certificates.crt")
        self.add_base("library/alpine:3", root, "PATH=/bin")

    def setUp(self) -> None:
        super().setUp()
        storage = self.scratch / "storage.conf"
        folders = f'graphroot = "{self.scratch}/images"\nrunroot = "{self.scratch}/state"'
        storage.write_text(f'[storage]\ndriver = "vfs"\n{folders}\n')
        os.environ |= {"CONTAINERS_STORAGE_CONF": str(storage), "BUILDAH_ISOLATION": "chroot"}
        # As on Debian, no registry is searched for a short name.
        registries = self.scratch / "registries.conf"
        mirror = 'location = "{}:{}"\ninsecure = true'.format(*REGISTRY)
        registries.write_text(f'[[registry]]\nprefix = "docker.io"\n{mirror}\n')
        os.environ["CONTAINERS_REGISTRIES_CONF"] = str(registries)
        (self.scratch / "registry/library").mkdir(parents=True)
        handler = functools.partial(Registry, directory=str(self.scratch / "registry"))
        self.serve(http.server.ThreadingHTTPServer(REGISTRY, handler))
        self.flags = self.build_base()
        self.run_base()
        self.version = run(CAMOD, "--version").split()[1]

    def test_by_itself_it_compiles_camod_and_on_scratch_it_trusts_an_origin(self) -> None:
        run("buildah", "build", "--tag=plain", *self.flags, "--build-arg=RUN_IMAGE=scratch", ROOT)
        container = run("buildah", "from", "--pull-never", "plain").strip()
        self.assertIn(self.version, run("buildah", "run", container, "--", "/bin/go-camo", "--version"))
        fetch = ["/bin/camod", "fetch", f"--allow-network={ORIGIN_ADDRESS}", "https://origin.example/a.png"]
        self.assertIn("image/png", run("buildah", "run", "--network=host", container, "--", *fetch))

    def test_a_release_holds_the_binary_of_the_packages_and_serves_an_image_by_host_name(self) -> None:
        # buildah would not write the real image over this one.
        self.addCleanup(run, "find", ROOT / "target/dist", "-name", "image-*.tar", "-delete")
        run(ROOT / "packaging/release", "build", f"v{self.version}", *self.flags)
        run("dpkg-deb", "--extract", *ROOT.glob("target/dist/*.deb"), self.scratch / "deb")

        config = json.loads(run("buildah", "inspect", "--type=image", "camod"))["Docker"]["config"]
        container = run("buildah", "from", "--pull-never", "camod").strip()
        root = Path(run("buildah", "mount", container).strip())
        for binary in root / "bin/camod", self.scratch / "deb/usr/bin/camod":
            run("cmp", CAMOD, binary)
        variables = [f"--env=CAMOD_KEY={KEY}", f"--env=CAMOD_ALLOW_NETWORK={ORIGIN_ADDRESS}"]
        # In any other network, buildah would replace our name server with a public one.
        inside = ["buildah", "run", "--network=host", *variables, container, "--"]
        with daemon(*inside, *config["Entrypoint"]):
            eventually("camod listens", lambda: get("127.0.0.1:8080", "/healthcheck"))
            for scheme in "http", "https":
                self.assert_serves("127.0.0.1:8080", sign(f"{scheme}://origin.example/a.png"))
            run(*inside, *config["Healthcheck"]["Test"][1:])
        run(*inside, "sh", "-c", "test -w /var/lib/camod")
        self.assertEqual(run(*inside, "/bin/go-camo", "--version").split()[1], self.version)
        self.assertRegex(run(*inside, "sh", "-c", "cat /proc/self/status"), r"Uid:\s+65534\s")
