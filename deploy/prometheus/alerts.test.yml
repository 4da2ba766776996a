# promtool test rules alerts.test.yml
# The labels are those that a scrape by the Deployment's annotations gives.
rule_files: [alerts.yml]
tests:
  - name: a failing resolver raises its alert, and a few wrong signatures raise none
    interval: 1m
    input_series:
      - {series: 'camo_build_info{job="pods"}', values: 1x20}
      - {series: 'camo_responses_total{job="pods",code="404",method="get"}', values: 0+100x20}
      - {series: 'camo_proxy_refusals_total{job="pods",reason="dns"}', values: 0+90x20}
      - {series: 'camo_proxy_refusals_total{job="pods",reason="bad_signature"}', values: 0+10x20}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="CamodCannotReachOrigins"}', value: 1}

  - name: any cause that fails most requests raises an alert, but robots and some lost images do not
    interval: 1m
    input_series:
      - {series: 'camo_build_info{job="forbidden"}', values: 1x20}
      - {series: 'camo_responses_total{job="forbidden",code="404",method="get"}', values: 0+100x20}
      - {series: 'camo_proxy_refusals_total{job="forbidden",reason="origin_status"}', values: 0+100x20}
      - {series: 'camo_responses_total{job="mixed",code="404",method="get"}', values: 0+100x20}
      - {series: 'camo_proxy_refusals_total{job="mixed",reason="rules"}', values: 0+30x20}
      - {series: 'camo_proxy_refusals_total{job="mixed",reason="origin_status"}', values: 0+30x20}
      - {series: 'camo_responses_total{job="well",code="403",method="get"}', values: 0+100x20}
      - {series: 'camo_proxy_refusals_total{job="well",reason="robot_restricted"}', values: 0+60x20}
      - {series: 'camo_proxy_refusals_total{job="well",reason="origin_status"}', values: 0+20x20}
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="CamodRequestsFail",job="forbidden"}', value: 1}
          - {labels: '{alertname="CamodRequestsFail",job="mixed"}', value: 1}

  - name: descriptors raise their alert, unless idle connections or another program hold them
    interval: 1m
    input_series:
      - {series: 'camo_build_info{job="pods",instance="a"}', values: 1x20}
      - {series: 'process_max_fds{job="pods",instance="a"}', values: 1000x20}
      - {series: 'process_open_fds{job="pods",instance="a"}', values: 990x20}
      - {series: 'camo_upstream_idle_connections{job="pods",instance="a"}', values: 900x10 10x10}
      - {series: 'process_max_fds{job="pods",instance="other"}', values: 1000x20}
      - {series: 'process_open_fds{job="pods",instance="other"}', values: 990x20}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 10m, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="CamodNearOpenFileLimit"}', value: 1}

  - name: a camod that is down is noticed under any job, and another program is not
    interval: 1m
    input_series:
      - {series: 'up{job="pods",instance="stopped"}', values: 1x4 0x15}
      - {series: 'camo_build_info{job="pods",instance="stopped"}', values: 1x4 stale}
      - {series: 'camo_proxy_requests_in_flight{job="pods",instance="stopped"}', values: 0x4 stale}
      - {series: 'up{job="pods",app="camod",instance="never started"}', values: 0x20}
      - {series: 'up{job="camod",instance="by its job"}', values: 0x20}
      - {series: 'up{job="pods",app="other",instance="other"}', values: 0x20}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="CamodDown",instance="stopped"}', value: 1}
          - {labels: '{alertname="CamodDown",instance="never started"}', value: 1}
          - {labels: '{alertname="CamodDown",instance="by its job"}', value: 1}
          - {labels: '{alertname="CamodMissing"}', value: 1}

  - name: a list whose host is down is no failed reload
    interval: 1m
    input_series:
      - {series: 'camo_build_info{job="pods"}', values: 1x30}
      - {series: 'camo_reload_stale{job="pods",what="lists"}', values: 1x30}
      - {series: 'camo_list_copies_unsaved{job="pods"}', values: 1x30}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="CamodListIsStale"}', value: 1}
          - {labels: '{alertname="CamodCannotSaveList"}', value: 1}

  - name: each other fault raises its own alert
    interval: 1m
    input_series:
      - {series: 'camo_build_info{job="pods"}', values: 1x30}
      - {series: 'camo_responses_total{job="pods",code="403",method="get"}', values: 0+100x30}
      - {series: 'camo_proxy_refusals_total{job="pods",reason="bad_signature"}', values: 0+50x30}
      - {series: 'camo_proxy_refusals_total{job="pods",reason="overloaded"}', values: 0+1x30}
      - {series: 'camo_proxy_origin_duration_seconds_bucket{job="pods",le="1"}', values: 0+1x30}
      - {series: 'camo_proxy_origin_duration_seconds_bucket{job="pods",le="2.5"}', values: 0+9x30}
      - {series: 'camo_proxy_origin_duration_seconds_bucket{job="pods",le="+Inf"}', values: 0+9x30}
      - {series: 'camo_reload_stale{job="pods",what="rules"}', values: 1x30}
      - {series: 'camo_log_lines_dropped_total{job="pods"}', values: 0+1x30}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="CamodBadSignatures"}', value: 1}
          - {labels: '{alertname="CamodSlowOrigins"}', value: 1}
          - {labels: '{alertname="CamodShedsLoad"}', value: 1}
          - {labels: '{alertname="CamodReloadFailed"}', value: 1}
          - {labels: '{alertname="CamodDropsLogLines"}', value: 1}
