# Prometheus alert rules for xtr nodes that are scraped as the job "xtr".
groups:
  - name: xtr
    rules:
      - alert: XtrMetricsSilent
        expr: up{job="xtr"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes"
      - alert: XtrForwarderDown
        expr: xtr_up{process="forwarder"} == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not forward"
      - alert: XtrAgentDown
        expr: xtr_up{process="agent"} == 0 or xtr_agent_synced == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} resolves and registers nothing new"
      - alert: XtrRestarting
        expr: resets(xtr_uptime_seconds[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.process }} of {{ $labels.instance }} keeps restarting"
      - alert: XtrUnderlayLinkDown
        expr: xtr_port_up{role="underlay"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.port }} of {{ $labels.instance }} is down"
      - alert: XtrServerInTrouble
        expr: xtr_server_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gets no good answer from {{ $labels.address }}; see xtr show servers"
      - alert: XtrEidsUnregistered
        expr: xtr_registered_eids < xtr_local_eids and on (instance) xtr_server_up{role="server"}
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has EIDs that no server confirms; see xtr show database"
      - alert: XtrLocatorsDown
        expr: xtr_locators_down > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $value }} peers; see xtr show locators"
      - alert: XtrSlowResolution
        expr: histogram_quantile(0.99, sum by (instance, le) (rate(xtr_resolution_seconds_bucket[5m]))) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Lookups of {{ $labels.instance }} take over 250 ms"
      - alert: XtrPortBlocked
        expr: xtr_port_blocked > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.port }} of {{ $labels.instance }} is blocked for a loop; see xtr show loops"
      - alert: XtrDuplicateAddress
        expr: xtr_duplicate_addresses > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Two hosts use one address at {{ $labels.instance }}; see xtr show duplicates"
      - alert: XtrRogueHost
        expr: rate(xtr_dropped_packets_total{reason=~"rogue-router|rogue-dhcp"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops packets as {{ $labels.reason }}; see xtr trace --live --dropped"
      - alert: XtrWorkersBehind
        expr: sum without (reason) (rate(xtr_port_early_drops_total{reason=~"ring-full|nic-missed"}[5m])) > 0.001 * rate(xtr_port_rx_packets_total[5m])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.port }} of {{ $labels.instance }} loses over 0.1% before xtr sees it; run xtr doctor"
      - alert: XtrFramesTooLong
        expr: rate(xtr_port_early_drops_total{reason="too-long"}[5m]) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.port }} of {{ $labels.instance }} gets frames that are too long; run xtr doctor"
      - alert: XtrOverloadDrops
        expr: rate(xtr_dropped_packets_total{reason=~"hold-full|queue-full|tx-full|no-buffer"}[5m]) > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops packets as {{ $labels.reason }}"
      - alert: XtrFabricDrops
        expr: rate(xtr_dropped_packets_total{reason=~"no-mapping|no-locator|next-hop-unresolved|unknown-vni"}[5m]) > 10
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops packets as {{ $labels.reason }}"
