"""The Grafana dashboard, with promtool as the judge and a real camod's metrics as the data."""

import json

import yaml
from harness import KEY, ROOT, Sealed, camod, eventually, get, run, sign

VARIABLES = {"$job": ".*", "$instance": ".*", "$__rate_interval": "5m"}


def queries() -> list[str]:
    text = (ROOT / "deploy/grafana/dashboard.json").read_text()
    for name, value in VARIABLES.items():
        text = text.replace(name, value)
    return [target["expr"] for panel in json.loads(text)["panels"] for target in panel["targets"]]


class Dashboard(Sealed):
    def metrics(self) -> list[list[str]]:
        """Each series and its value, after an image and a refusal."""
        address = "127.0.0.1:8080"
        with camod(address, "--metrics", "--cache-size=1MiB", variables={"CAMOD_KEY": KEY}):
            self.assert_serves(address, sign("http://origin.example/a.png"))
            get(address, sign("http://origin.example/a.png", "another key"))
            eventually("it is counted", lambda: b'code="403"' in get(address, "/metrics")[1])
            page = get(address, "/metrics")[1].decode()
        return [line.rsplit(" ", 1) for line in page.splitlines() if not line.startswith("#")]

    def test_each_query_shows_camod_and_no_other_program(self) -> None:
        series = [{"series": name, "values": f"0+{value}x5"} for name, value in self.metrics()]
        for entry in [entry for entry in series if entry["series"].startswith("process_")]:
            series.append(entry | {"series": entry["series"] + '{instance="other"}'})
        checks = [
            {
                "expr": f"group by (instance) ({query})",
                "eval_time": "5m",
                "exp_samples": [{"labels": "{}", "value": 1}],
            }
            for query in queries()
        ]
        self.assertGreater(len(checks), 10)
        test = self.scratch / "test.yml"
        test.write_text(
            yaml.dump({"tests": [{"interval": "1m", "input_series": series, "promql_expr_test": checks}]})
        )
        self.assertIn("SUCCESS", run("promtool", "test", "rules", test))
