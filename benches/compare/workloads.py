"""What is fetched, and by how many clients at once."""

import itertools
import random
from collections.abc import Iterator
from dataclasses import dataclass

DOMAIN = "example.com"
BUSY_HOSTS = 100


@dataclass(frozen=True)
class Workload:
    scheme: str
    kibibytes: int
    clients: int
    has_many_origins: bool = False
    # After how many new hosts each rare one is asked for again.
    returns_after: tuple[int, ...] = ()
    # Otherwise every URL is new, since a hit would flatter a cache beside proxies that store nothing.
    has_one_url: bool = False

    @property
    def file(self) -> str:
        return f"{self.kibibytes}k.png"

    def urls(self) -> Iterator[tuple[str, int]]:
        """The host of each request in turn, and the number of its URL."""
        return zip(self.hosts(), itertools.repeat(0) if self.has_one_url else itertools.count())

    def hosts(self) -> Iterator[str]:
        """The host of each request in turn.

        Of six requests to many origins, one is for a host that has not been seen. So the mix is the
        same however far a proxy gets. The others are for busy hosts, the nth in proportion to 1/n.
        """
        if not self.has_many_origins:
            yield from itertools.repeat(f"img.{DOMAIN}")
        chance, weights = random.Random(1), [1 / rank for rank in range(1, BUSY_HOSTS + 1)]
        for number in itertools.count():
            yield from (f"busy{rank}.{DOMAIN}" for rank in chance.choices(range(BUSY_HOSTS), weights, k=5))
            yield from (f"rare{number - gap}.{DOMAIN}" for gap in (0, *self.returns_after) if gap <= number)


WORKLOADS = {
    "many-origins": Workload("https", 100, 64, has_many_origins=True),
    "4k-few": Workload("http", 4, 8),
    "4k": Workload("http", 4, 64),
    "100k": Workload("http", 100, 64),
    "2m": Workload("http", 2048, 16),
    "4k-tls": Workload("https", 4, 64),
    "100k-tls": Workload("https", 100, 64),
    "4k-crowd": Workload("http", 4, 1000),
}
# These run only when they are named. The first fills every table: each rare host comes back while its
# connection is open, and again when only its session is left.
EXTRA_WORKLOADS = {
    "returning-origins": Workload("https", 100, 64, has_many_origins=True, returns_after=(100, 3500)),
    "4k-hit": Workload("http", 4, 64, has_one_url=True),
}
