# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
tests:
  - name: a failing resolver raises its alert, and a few wrong signatures raise none
    interval: 1m
    input_series:
      - series: camo_responses_total{job="camod",code="404",method="get"}
        values: 0+100x20
      - series: camo_proxy_refusals_total{job="camod",reason="dns"}
        values: 0+90x20
      - series: camo_proxy_refusals_total{job="camod",reason="bad_signature"}
        values: 0+10x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - labels: '{alertname="CamodCannotReachOrigins"}'
            value: 1

  - name: descriptors raise their alert, unless idle connections hold them
    interval: 1m
    input_series:
      - {series: 'process_max_fds{job="camod"}', values: 1000x20}
      - {series: 'process_open_fds{job="camod"}', values: 990x20}
      - {series: 'camo_upstream_idle_connections{job="camod"}', values: 900x10 10x10}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 10m, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - labels: '{alertname="CamodNearOpenFileLimit"}'
            value: 1
