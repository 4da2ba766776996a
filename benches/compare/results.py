"""From rounds to figures, and from figures to a Markdown table."""

from dataclasses import dataclass
from statistics import median

BASELINE = "nginx"
HEAD = (
    "| Workload | Proxy | CPU, µs | Times nginx | Range | Requests/s | p99, ms | Peak, MiB | Failed | Steal |\n"
    "| --- | --- | --- | --- | --- | --- | --- | --- | --- | --- |"
)


@dataclass(frozen=True)
class Sample:
    cpu_microseconds: float
    per_second: float
    p99_milliseconds: float
    peak_mebibytes: float
    failed: int
    # What other tenants of the host took.
    stolen_share: float


@dataclass(frozen=True)
class Figures(Sample):
    # Of each round's CPU to nginx's in that round, in rising order.
    ratios: list[float]

    @property
    def ratio(self) -> float:
        return median(self.ratios)


# By workload, then by proxy.
Table = dict[str, dict[str, Figures]]


def summarise(rounds: list[dict[str, Sample]]) -> dict[str, Figures]:
    """Medians, but for failures, which a median would hide."""

    def figures(proxy: str) -> Figures:
        own = [samples[proxy] for samples in rounds]
        return Figures(
            cpu_microseconds=median(sample.cpu_microseconds for sample in own),
            per_second=median(sample.per_second for sample in own),
            p99_milliseconds=median(sample.p99_milliseconds for sample in own),
            peak_mebibytes=median(sample.peak_mebibytes for sample in own),
            failed=sum(sample.failed for sample in own),
            stolen_share=median(sample.stolen_share for sample in own),
            ratios=sorted(one[proxy].cpu_microseconds / one[BASELINE].cpu_microseconds for one in rounds),
        )

    return {proxy: figures(proxy) for proxy in rounds[0]}


def rows(workload: str, by_proxy: dict[str, Figures]) -> str:
    def row(proxy: str, figures: Figures) -> str:
        cells = [
            workload,
            proxy,
            f"{figures.cpu_microseconds:,.0f}",
            f"{figures.ratio:.2f}",
            "" if proxy == BASELINE else f"{figures.ratios[0]:.2f} to {figures.ratios[-1]:.2f}",
            f"{figures.per_second:,.0f}",
            f"{figures.p99_milliseconds:.1f}",
            f"{figures.peak_mebibytes:.1f}",
            str(figures.failed),
            f"{figures.stolen_share:.0%}",
        ]
        return f"| {' | '.join(cells)} |"

    return "\n".join(row(proxy, figures) for proxy, figures in by_proxy.items())
