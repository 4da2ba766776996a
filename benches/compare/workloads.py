"""What is fetched, and by how many clients at once."""

from dataclasses import dataclass

from network import ORIGIN_NAME


@dataclass(frozen=True)
class Workload:
    scheme: str
    kibibytes: int
    clients: int

    @property
    def file(self) -> str:
        return f"{self.kibibytes}k.png"

    @property
    def url(self) -> str:
        return f"{self.scheme}://{ORIGIN_NAME}/{self.file}"


WORKLOADS = {
    "4k-few": Workload("http", 4, 8),
    "4k": Workload("http", 4, 64),
    "100k": Workload("http", 100, 64),
    "2m": Workload("http", 2048, 16),
    "4k-tls": Workload("https", 4, 64),
    "100k-tls": Workload("https", 100, 64),
    "4k-crowd": Workload("http", 4, 1000),
}
