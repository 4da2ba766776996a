"""A machine with public addresses, which in the sealed network lead nowhere else."""

import http.server
import socket

from harness import KEY, Origin, Sealed, camod, get, sign

PROXY = "127.0.0.1:8080"
# The second is not its interface's first.
IPV4, SECONDARY, IPV6 = "192.175.48.7", "192.175.48.8", "2620:4f:8000::7"


class DualStack(http.server.ThreadingHTTPServer):
    address_family = socket.AF_INET6


class OwnAddress(Sealed):
    def setUp(self) -> None:
        super().setUp()
        self.add_public_addresses(f"{IPV4}/24", f"{SECONDARY}/24", f"{IPV6}/128")
        self.serve(DualStack(("::", 3000), Origin))
        self.serve(http.server.ThreadingHTTPServer((IPV4, 80), Origin))

    def test_only_its_web_ports_are_open_unless_it_is_named(self) -> None:
        hosts = IPV4, SECONDARY, f"[{IPV6}]", f"[::ffff:{IPV4}]"
        hidden = [sign(f"http://{host}:3000/a.png") for host in hosts]
        flags = f"--key={KEY}", f"--listen={PROXY}"
        for variables in {}, {"HTTP_PROXY": "127.0.0.1:3000"}:
            with camod(PROXY, *flags, variables=variables):
                self.assertEqual([get(PROXY, path)[0] for path in hidden], [404] * len(hidden))
                self.assert_serves(PROXY, sign(f"http://{IPV4}/a.png"))
        with camod(PROXY, *flags, f"--allow-network={IPV4}/24,{IPV6}", variables={}):
            for path in hidden:
                self.assert_serves(PROXY, path)
