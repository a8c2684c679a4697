# For `promtool test rules`. The host "well" must raise no alert, and the host "ill" every one that a single host can.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="dadtkv", instance="well"}', values: 1x1500}
      - {series: 'up{job="dadtkv", instance="ill"}', values: 0x1500}
      - {series: 'dadtkv_ready{job="dadtkv", instance="well"}', values: 1x1500}
      - {series: 'dadtkv_ready{job="dadtkv", instance="ill"}', values: 0x1500}
      - {series: 'dadtkv_leader{job="dadtkv", instance="well"}', values: 1x1500}
      - {series: 'dadtkv_leader{job="dadtkv", instance="ill"}', values: 0x1500}
      - {series: 'dadtkv_commits_total{job="dadtkv", instance="well"}', values: 0+600x1500}
      - {series: 'dadtkv_commits_total{job="dadtkv", instance="ill"}', values: 0x1500}
      - {series: 'dadtkv_refusals_total{job="dadtkv", instance="well"}', values: 0+60x1500}
      - {series: 'dadtkv_refusals_total{job="dadtkv", instance="ill"}', values: 0+600x1500}
      - {series: 'dadtkv_seals_total{job="dadtkv", instance="well"}', values: 1x1500}
      - {series: 'dadtkv_seals_total{job="dadtkv", instance="ill"}', values: 0+1x1500}
      - {series: 'dadtkv_store_transfers_total{job="dadtkv", instance="well"}', values: 1x1500}
      - {series: 'dadtkv_store_transfers_total{job="dadtkv", instance="ill"}', values: 0+1x1500}
      - {series: 'dadtkv_writers_slowed{job="dadtkv", instance="well"}', values: 0x1500}
      - {series: 'dadtkv_writers_slowed{job="dadtkv", instance="ill"}', values: 1x1500}
      - {series: 'dadtkv_store_bytes{job="dadtkv", instance="well"}', values: 50x1500}
      - {series: 'dadtkv_store_bytes{job="dadtkv", instance="ill"}', values: 100x1500}
      - {series: 'dadtkv_store_limit_bytes{job="dadtkv", instance="well"}', values: 100x1500}
      - {series: 'dadtkv_store_limit_bytes{job="dadtkv", instance="ill"}', values: 100x1500}
      - {series: 'dadtkv_flush_seconds_bucket{job="dadtkv", instance="well", le="0.25"}', values: 0+60x1500}
      - {series: 'dadtkv_flush_seconds_bucket{job="dadtkv", instance="ill", le="0.25"}', values: 0x1500}
      - {series: 'dadtkv_flush_seconds_bucket{job="dadtkv", instance="well", le="1"}', values: 0+60x1500}
      - {series: 'dadtkv_flush_seconds_bucket{job="dadtkv", instance="ill", le="1"}', values: 0+60x1500}
      - {series: 'dadtkv_flush_seconds_bucket{job="dadtkv", instance="well", le="+Inf"}', values: 0+60x1500}
      - {series: 'dadtkv_flush_seconds_bucket{job="dadtkv", instance="ill", le="+Inf"}', values: 0+60x1500}
      - {series: 'dadtkv_clock_error_milliseconds{job="dadtkv", instance="well"}', values: 50x1500}
      - {series: 'dadtkv_clock_error_milliseconds{job="dadtkv", instance="ill"}', values: -5000x1500}
      - {series: 'dadtkv_connections_evicted_total{job="dadtkv", instance="well"}', values: 0x1500}
      - {series: 'dadtkv_connections_evicted_total{job="dadtkv", instance="ill"}', values: 0+1x1500}
      - {series: 'dadtkv_certificate_expiry_timestamp_seconds{job="dadtkv", instance="well"}', values: 9000000x1500}
      - {series: 'dadtkv_certificate_expiry_timestamp_seconds{job="dadtkv", instance="ill"}', values: 60x1500}
      - {series: 'dadtkv_certificate_names_host{job="dadtkv", instance="well"}', values: 1x1500}
      - {series: 'dadtkv_certificate_names_host{job="dadtkv", instance="ill"}', values: 0x1500}
      - {series: 'dadtkv_certificate_reload_failed{job="dadtkv", instance="well"}', values: 0x1500}
      - {series: 'dadtkv_certificate_reload_failed{job="dadtkv", instance="ill"}', values: 1x1500}
      - {series: 'dadtkv_supported_format_level{job="dadtkv", instance="well"}', values: 2x1500}
      - {series: 'dadtkv_supported_format_level{job="dadtkv", instance="ill"}', values: 2x1500}
      - {series: 'dadtkv_format_level{job="dadtkv", instance="well"}', values: 2x1500}
      - {series: 'dadtkv_format_level{job="dadtkv", instance="ill"}', values: 1x1500}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 25h
        exp_samples: [{labels: '{instance="ill"}', value: 16}]
  - interval: 1m
    input_series:
      - {series: 'dadtkv_leader{job="dadtkv", server="LM1"}', values: 0x2}
      - {series: 'dadtkv_ready{job="dadtkv", server="LM1"}', values: 1x2}
      - {series: 'dadtkv_ready{job="dadtkv", server="TM1"}', values: 0x2}
      - {series: 'dadtkv_store_limit_bytes{job="dadtkv", server="TM1"}', values: 100x2}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="DadtkvNoLeader"}', value: 1}
          - {labels: '{alertname="DadtkvNoTmReady"}', value: 1}
