# Alerts on the metrics of gnmic-prometheus.yaml. The label `source` is the router.

groups:
  - name: lsrd
    rules:
      - alert: LdpPeerDown
        # A restart of lsrd forgets a peer that is down, so one that was seen in the last hour counts too.
        expr: |
          max by (source, peer) (lsrd_peer_up) == 0
          or (
            max by (source, peer) (max_over_time(lsrd_peer_up[1h]))
            unless on (source, peer) lsrd_peer_up
            and on (source) lsrd_process_running
          )
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.source }} has no LDP session with {{ $labels.peer }}"
          description: "`lsrd show peers` on the router says why."

      - alert: LdpPeerFlapping
        expr: max by (source, peer) (increase(lsrd_peer_flaps_total[15m])) >= 3
        labels: {severity: warning}
        annotations:
          summary: "The session of {{ $labels.source }} with {{ $labels.peer }} keeps going down"
          description: "`lsrd monitor --event peer --since 15m` on the router shows when."

      - alert: LspMonitorDown
        expr: max by (source, monitor) (lsrd_monitor_up) == 0
        for: 10s
        labels: {severity: critical}
        annotations:
          summary: "The LSP of monitor {{ $labels.monitor }} on {{ $labels.source }} does not answer"
          description: "`lsrd trace` on the router shows where it breaks."

      - alert: PseudowireDown
        expr: max by (source, pseudowire) (lsrd_pseudowire_up) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The pseudowire {{ $labels.pseudowire }} on {{ $labels.source }} is down"
          description: "`lsrd show pseudowires` on the router says why."

      - alert: StaticLspNotInstalled
        expr: max by (source, lsp) (lsrd_lsp_installed{owner="static"}) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The static LSP {{ $labels.lsp }} on {{ $labels.source }} is not in the data plane"

      - alert: LabelsExhausted
        expr: max by (source) (lsrd_fecs_without_label) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} FECs on {{ $labels.source }} wait for a label"
          description: "Make the label blocks larger, or bind labels to fewer prefixes."

      - alert: MplsPacketsDropped
        expr: max by (source, reason) (rate(lsrd_dropped_packets_total[5m])) > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.source }} drops labelled packets: {{ $labels.reason }}"

      - alert: LsrdProcessRestarted
        expr: max by (source, process) (increase(lsrd_process_restarts_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "The process {{ $labels.process }} on {{ $labels.source }} has failed"
          description: "`lsrd show system` on the router says why."

      - alert: LsrdUnreachable
        # It ends a day after the router was last heard of.
        expr: max by (source) (max_over_time(lsrd_process_running[1d])) unless on (source) lsrd_process_running
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No telemetry comes from {{ $labels.source }}"
          description: "The router, its lsrd or its collector is down."
