# For `promtool test rules`: each alert of examples/ on made-up series, beside a router `healthy` that raises none.
rule_files: [../../examples/prometheus-alerts.yaml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - {series: 'lsrd_process_running{source="healthy"}', values: 1x10}
      - {series: 'lsrd_peer_up{source="healthy", peer="a"}', values: 1x10}
      - {series: 'lsrd_peer_flaps_total{source="healthy", peer="a"}', values: 7x5 8x4}
      - {series: 'lsrd_monitor_up{source="healthy", monitor="new"}', values: -1x10}
      - {series: 'lsrd_lsp_installed{source="healthy", owner="ldp", lsp="connected"}', values: 0x10}
      - {series: 'lsrd_pseudowire_up{source="healthy", pseudowire="p"}', values: 1x10}
      - {series: 'lsrd_fecs_without_label{source="healthy"}', values: 0x10}
      - {series: 'lsrd_dropped_packets_total{source="healthy", reason="r"}', values: 0+60x10}
      - {series: 'lsrd_process_restarts_total{source="healthy", process="agent"}', values: 2x10}

      - {series: 'lsrd_process_running{source="faulty"}', values: 1x10}
      - {series: 'lsrd_peer_up{source="faulty", peer="down"}', values: 1 0x9}
      - {series: 'lsrd_peer_up{source="faulty", peer="forgotten"}', values: 1 stale}
      - {series: 'lsrd_peer_flaps_total{source="faulty", peer="down"}', values: 0+1x10}
      - {series: 'lsrd_monitor_up{source="faulty", monitor="m"}', values: 0x10}
      - {series: 'lsrd_lsp_installed{source="faulty", owner="static", lsp="s"}', values: 0x10}
      - {series: 'lsrd_pseudowire_up{source="faulty", pseudowire="p"}', values: 0x10}
      - {series: 'lsrd_fecs_without_label{source="faulty"}', values: 5x10}
      - {series: 'lsrd_dropped_packets_total{source="faulty", reason="r"}', values: 0+6000x10}
      - {series: 'lsrd_process_restarts_total{source="faulty", process="agent"}', values: 0x5 1x4}

      - {series: 'lsrd_process_running{source="gone"}', values: 1 stale}
      - {series: 'lsrd_peer_up{source="gone", peer="a"}', values: 1 stale}
    promql_expr_test:
      - expr: count by (alertname, source) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="LdpPeerDown", source="faulty"}', value: 2}
          - {labels: '{alertname="LdpPeerFlapping", source="faulty"}', value: 1}
          - {labels: '{alertname="LspMonitorDown", source="faulty"}', value: 1}
          - {labels: '{alertname="PseudowireDown", source="faulty"}', value: 1}
          - {labels: '{alertname="StaticLspNotInstalled", source="faulty"}', value: 1}
          - {labels: '{alertname="LabelsExhausted", source="faulty"}', value: 1}
          - {labels: '{alertname="MplsPacketsDropped", source="faulty"}', value: 1}
          - {labels: '{alertname="LsrdProcessRestarted", source="faulty"}', value: 1}
          - {labels: '{alertname="LsrdUnreachable", source="gone"}', value: 1}
