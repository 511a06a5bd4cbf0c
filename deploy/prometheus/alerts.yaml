# A proxy's memcached_* metrics sum its pool, so rules about the store keep to program="micad".
groups:
  - name: mica
    rules:
      - alert: MicaDown
        expr: up == 0 and on (job, instance) max_over_time(mica_build_info[1d])
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: MicaNodeUnreachable
        expr: mica_proxy_node_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $labels.node }}, whose keys miss. Its log says why."

      - alert: MicaRequestsFailing
        expr: >-
          (rate(mica_proxy_node_unavailable_total[5m]) + rate(mica_proxy_node_unknown_outcomes_total[5m]))
          / rate(mica_proxy_node_requests_total[5m]) > 0.01
        for: 6m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests from {{ $labels.instance }} to {{ $labels.node }} fail."

      - alert: MicaWritesInDoubt
        expr: rate(mica_proxy_node_unknown_outcomes_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} keeps leaving writes from {{ $labels.instance }} unanswered."

      - alert: MicaSlowRequests
        expr: histogram_quantile(0.99, rate(mica_proxy_request_duration_seconds_bucket[5m])) > 0.05
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "One request in a hundred waits over 50 ms for the nodes of {{ $labels.instance }}."

      - alert: MicaSweepUnfinished
        expr: mica_proxy_node_pending_sweeps > 0
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not finished sweeping {{ $labels.node }}. Does its -X forbid that?"

      - alert: MicaLinkDown
        expr: mica_dpdk_link_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "DPDK port {{ $labels.port }} of {{ $labels.instance }} has no link."

      - alert: MicaRefusingConnections
        expr: rate(memcached_connections_rejected_total[5m]) > 0 and on (job, instance) mica_build_info
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} turns clients away. Raise -c."

      - alert: MicaRefusingWrites
        expr: rate(memcached_item_no_memory_total[5m]) > 0 and on (job, instance) mica_build_info{program="micad"}
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is out of memory. Raise -m."

      - alert: MicaNearConnectionLimit
        expr: memcached_current_connections / memcached_max_connections > 0.9 and on (job, instance) mica_build_info
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of -c."

      - alert: MicaEvictingRecentItems
        expr: histogram_quantile(0.5, rate(mica_eviction_age_seconds_bucket[10m])) < 60
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Most items that {{ $labels.instance }} evicts were used in the last minute. Raise -m."

      - alert: MicaCoreSaturated
        expr: rate(mica_core_busy_seconds_total[5m]) > 0.8
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Core {{ $labels.core }} of {{ $labels.instance }} is near its limit. Look for hot keys, or raise -t."

      - alert: MicaDroppingPackets
        expr: rate(mica_dropped_packets_total{reason=~".*_full|no_buffer"}[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot keep up with UDP: {{ $labels.layer }}, {{ $labels.reason }}."

      - alert: MicaLossyPath
        expr: rate(mica_proxy_node_retransmissions_total[5m]) / (rate(mica_proxy_node_datagrams_sent_total[5m]) > 1) > 0.02
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} resends {{ $value | humanizePercentage }} of its datagrams to {{ $labels.node }}."

      - alert: MicaFlashFailing
        expr: >-
          rate(mica_flash_io_errors_total[5m]) + rate(mica_flash_damaged_total[5m]) + rate(mica_flash_stall_drops_total[5m]) > 0
          and on (job, instance) mica_build_info{program="micad"}
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The flash disk of {{ $labels.instance }} fails, is full or stalls, so values are lost. Its log says which."
