# promtool test rules alerts.test.yaml
#
# Each rule sees an instance named "bad", for which it must fire, and others for which it must not.
rule_files: [alerts.yaml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - {series: 'mica_build_info{instance="bad", program="micad"}', values: 1x30}
      - {series: 'mica_build_info{instance="good", program="micad"}', values: 1x30}
      - {series: 'mica_build_info{instance="proxy", program="mica-proxy"}', values: 1x30}

      - {series: 'mica_proxy_node_up{instance="bad", node="a"}', values: 0x30}
      - {series: 'mica_proxy_node_up{instance="good", node="a"}', values: 1x30}

      - {series: 'mica_proxy_node_requests_total{instance="bad", node="a"}', values: 0+1000x30}
      - {series: 'mica_proxy_node_unavailable_total{instance="bad", node="a"}', values: 0+8x30}
      - {series: 'mica_proxy_node_unknown_outcomes_total{instance="bad", node="a"}', values: 0+8x30}
      - {series: 'mica_proxy_node_requests_total{instance="restarted", node="a"}', values: 0+1000x30}
      - {series: 'mica_proxy_node_unavailable_total{instance="restarted", node="a"}', values: 0x25 900x5}
      - {series: 'mica_proxy_node_unknown_outcomes_total{instance="restarted", node="a"}', values: 0x25 9x5}

      - {series: 'mica_proxy_request_duration_seconds_bucket{instance="bad", le="0.001"}', values: 0+95x30}
      - {series: 'mica_proxy_request_duration_seconds_bucket{instance="bad", le="0.25"}', values: 0+100x30}
      - {series: 'mica_proxy_request_duration_seconds_bucket{instance="bad", le="+Inf"}', values: 0+100x30}
      - {series: 'mica_proxy_request_duration_seconds_bucket{instance="good", le="0.001"}', values: 0+100x30}
      - {series: 'mica_proxy_request_duration_seconds_bucket{instance="good", le="+Inf"}', values: 0+100x30}

      - {series: 'mica_flash_io_errors_total{instance="bad"}', values: 3x30}
      - {series: 'mica_flash_damaged_total{instance="bad"}', values: 3x30}
      - {series: 'mica_flash_stall_drops_total{instance="bad"}', values: 0+1x30}
      - {series: 'mica_flash_io_errors_total{instance="good"}', values: 3x30}
      - {series: 'mica_flash_damaged_total{instance="good"}', values: 3x30}
      - {series: 'mica_flash_stall_drops_total{instance="good"}', values: 3x30}

      - {series: 'mica_dpdk_link_up{instance="bad", port="p"}', values: 0x30}
      - {series: 'mica_dpdk_link_up{instance="good", port="p"}', values: 1x30}

      - {series: 'memcached_connections_rejected_total{instance="bad"}', values: 0+1x30}
      - {series: 'memcached_connections_rejected_total{instance="good"}', values: 7x30}
      - {series: 'memcached_connections_rejected_total{instance="memcached"}', values: 0+1x30}

      - {series: 'memcached_item_no_memory_total{instance="bad"}', values: 0+1x30}
      - {series: 'memcached_item_no_memory_total{instance="good"}', values: 7x30}
      - {series: 'memcached_item_no_memory_total{instance="proxy"}', values: 0+1x30}

      - {series: 'memcached_current_connections{instance="bad"}', values: 95x30}
      - {series: 'memcached_max_connections{instance="bad"}', values: 100x30}
      - {series: 'memcached_current_connections{instance="good"}', values: 85x30}
      - {series: 'memcached_max_connections{instance="good"}', values: 100x30}

      - {series: 'mica_eviction_age_seconds_bucket{instance="bad", le="32"}', values: 0+9x30}
      - {series: 'mica_eviction_age_seconds_bucket{instance="bad", le="1024"}', values: 0+10x30}
      - {series: 'mica_eviction_age_seconds_bucket{instance="bad", le="+Inf"}', values: 0+10x30}
      - {series: 'mica_eviction_age_seconds_bucket{instance="good", le="32"}', values: 0+1x30}
      - {series: 'mica_eviction_age_seconds_bucket{instance="good", le="1024"}', values: 0+10x30}
      - {series: 'mica_eviction_age_seconds_bucket{instance="good", le="+Inf"}', values: 0+10x30}
      - {series: 'mica_eviction_age_seconds_bucket{instance="roomy", le="32"}', values: 0x30}
      - {series: 'mica_eviction_age_seconds_bucket{instance="roomy", le="+Inf"}', values: 0x30}

      - {series: 'mica_core_busy_seconds_total{instance="bad", core="1"}', values: 0+55x30}
      - {series: 'mica_core_busy_seconds_total{instance="good", core="1"}', values: 0+40x30}

      - {series: 'mica_dropped_packets_total{instance="bad", layer="udp", reason="receive_full"}', values: 0+600x30}
      - {series: 'mica_dropped_packets_total{instance="good", layer="dpdk", reason="foreign"}', values: 0+600x30}

      - {series: 'mica_proxy_node_datagrams_sent_total{instance="bad", node="a"}', values: 0+1000x30}
      - {series: 'mica_proxy_node_retransmissions_total{instance="bad", node="a"}', values: 0+50x30}
      - {series: 'mica_proxy_node_datagrams_sent_total{instance="good", node="a"}', values: 0+1000x30}
      - {series: 'mica_proxy_node_retransmissions_total{instance="good", node="a"}', values: 0+10x30}
      - {series: 'mica_proxy_node_datagrams_sent_total{instance="idle", node="a"}', values: 0+1x30}
      - {series: 'mica_proxy_node_retransmissions_total{instance="idle", node="a"}', values: 0+1x30}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="MicaNodeUnreachable", instance="bad"}', value: 1}
          - {labels: '{alertname="MicaRequestsFailing", instance="bad"}', value: 1}
          - {labels: '{alertname="MicaWritesInDoubt", instance="bad"}', value: 1}
          - {labels: '{alertname="MicaSlowRequests", instance="bad"}', value: 1}
          - {labels: '{alertname="MicaFlashFailing", instance="bad"}', value: 1}
          - {labels: '{alertname="MicaLinkDown", instance="bad"}', value: 1}
          - {labels: '{alertname="MicaRefusingConnections", instance="bad"}', value: 1}
          - {labels: '{alertname="MicaRefusingWrites", instance="bad"}', value: 1}
          - {labels: '{alertname="MicaNearConnectionLimit", instance="bad"}', value: 1}
          - {labels: '{alertname="MicaEvictingRecentItems", instance="bad"}', value: 1}
          - {labels: '{alertname="MicaCoreSaturated", instance="bad"}', value: 1}
          - {labels: '{alertname="MicaDroppingPackets", instance="bad"}', value: 1}
          - {labels: '{alertname="MicaLossyPath", instance="bad"}', value: 1}
    alert_rule_test:
      - alertname: MicaLossyPath
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: bad, node: a, severity: warning}
            exp_annotations: {summary: bad resends 5% of its datagrams to a.}

  # A target that is down has no metrics, so the rule must remember that it was one of ours.
  - interval: 1m
    input_series:
      - {series: 'mica_build_info{instance="bad"}', values: 1 stale}
      - {series: 'up{instance="bad"}', values: 1 0x30}
      - {series: 'mica_build_info{instance="good"}', values: 1x30}
      - {series: 'up{instance="good"}', values: 1x30}
      - {series: 'up{instance="database"}', values: 0x30}
    alert_rule_test:
      - alertname: MicaDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations: {summary: bad does not answer scrapes.}

  - interval: 1m
    input_series:
      - {series: 'mica_proxy_node_pending_sweeps{instance="bad", node="a"}', values: 1x400}
      - {series: 'mica_proxy_node_pending_sweeps{instance="good", node="a"}', values: 0x300 1x100}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 400m
        exp_samples:
          - {labels: '{alertname="MicaSweepUnfinished", instance="bad"}', value: 1}
