# The scrape job may have any name. Broken origins are normal for an image proxy, so
# these watch shares of all traffic, and what is the operator's to mend.
groups:
  - name: camod
    rules:
      - alert: CamodDown
        # A target is camod's by its labels, or by what it served in the last day.
        expr: |
          (up{job="camod"} or up{app="camod"} or (up and last_over_time(camo_proxy_requests_in_flight[1d]))) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: CamodMissing
        expr: absent(camo_build_info)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No camod is scraped. Is one running, with --metrics-listen, and does Prometheus find it?

      - alert: CamodCannotReachOrigins
        expr: |
          sum by (namespace, job) (rate(camo_proxy_refusals_total{reason=~"dns|connect|egress|certificate|timeout"}[5m]))
            / sum by (namespace, job) (rate(camo_responses_total[5m])) > 0.25
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Over a quarter of requests cannot reach their origin. Check DNS, egress and CA roots.

      - alert: CamodRequestsFail
        # Robots are refused on purpose. Signatures and unreachable origins have alerts of their own.
        expr: |
          sum by (namespace, job) (rate(camo_proxy_refusals_total{reason!~"robot_.*|bad_signature"}[5m]))
            / sum by (namespace, job) (rate(camo_responses_total[5m])) > 0.5
            unless on (namespace, job) ALERTS{alertname="CamodCannotReachOrigins"}
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Over half of all requests fail. `camod report` on the log tells at which sites, and why.

      - alert: CamodBadSignatures
        expr: |
          sum by (namespace, job) (rate(camo_proxy_refusals_total{reason="bad_signature"}[5m]))
            / sum by (namespace, job) (rate(camo_responses_total[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over a quarter of requests have a wrong signature. Do the site and the proxy share a key?

      - alert: CamodSlowOrigins
        expr: |
          histogram_quantile(0.5, sum by (namespace, job, le) (rate(camo_proxy_origin_duration_seconds_bucket[5m]))) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Half of all fetches wait over a second for their headers.

      - alert: CamodNearOpenFileLimit
        # Idle connections give up their descriptors on demand.
        expr: (process_open_fds - camo_upstream_idle_connections) / process_max_fds > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has used over 80% of its file descriptors."

      - alert: CamodShedsLoad
        expr: sum by (namespace, job) (rate(camo_proxy_refusals_total{reason=~"overloaded|evicted|out_of_descriptors"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Clients get 503. Add replicas, give them more memory, or look for a slow origin.

      - alert: CamodReloadFailed
        expr: camo_reload_stale{what!="lists"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps its old {{ $labels.what }}. Its log says why, and `camod validate` whether it would start."

      - alert: CamodListIsStale
        # A failed download is tried again within 10 minutes.
        expr: camo_reload_stale{what="lists"} > 0
        for: 25m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot refresh a list, and uses its last good copy. Other rules still reload."

      - alert: CamodCannotSaveList
        expr: camo_list_copies_unsaved > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write a list to --list-dir, so a start would need its host or an older copy."

      - alert: CamodDropsLogLines
        expr: increase(camo_log_lines_dropped_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Whatever reads the log of {{ $labels.instance }} cannot keep up."
