# Collects from lsrd with gnmic, serves the state to Prometheus and prints the events.
#
#   gnmic --config examples/gnmic-prometheus.yaml subscribe
#   curl http://127.0.0.1:9804/metrics

# For `lsrd lab up`. Elsewhere give tls-ca, username and password instead.
insecure: true
encoding: proto

targets:
  r1:
    address: 127.0.0.1:9339

subscriptions:
  # Prometheus forgets what is not repeated, so state is sampled.
  ldp:
    prefix: /routing/control-plane-protocols/control-plane-protocol/mpls-ldp
    paths:
      - peers/peer/session-state
      - peers/peer/up-time
      - peers/peer/diagnostics/flaps
      - peers/peer/statistics/total-fec-label-bindings
      - peers/peer/statistics/received/total-messages
      - peers/peer/statistics/sent/total-messages
      - peers/former-peer/flaps
      - discovery/interfaces/interface/igp-synchronized
    stream-mode: sample
    sample-interval: 10s
    outputs: [prometheus]
  # Five series for each LSP. With many thousands of FECs, name those that matter: entry[name=10.255.0.3/32].
  lsps:
    prefix: /routing/mpls/lfib/entry
    paths: [installed, statistics]
    stream-mode: sample
    sample-interval: 10s
    outputs: [prometheus]
  router:
    paths:
      - /routing/mpls/lfib/drops
      - /routing/mpls/mpls-label-blocks/fecs-without-label
      - /routing/mpls/mpls-oam/monitors/monitor
      - /pseudowires/pseudowire/state/oper-status
      - /pseudowires/pseudowire/state/statistics
      - /interfaces/interface/oper-status
      - /interfaces/interface/statistics
      - /system/processes/process
      - /system/events/notification/logged
    stream-mode: sample
    sample-interval: 10s
    outputs: [prometheus]
  events:
    paths:
      - /mpls-ldp-peer-event
      - /mpls-ldp-hello-adjacency-event
      - /mpls-ldp-fec-event
      - /lsp-monitor-event
      - /pseudowire-event
    encoding: json
    stream-mode: on-change
    outputs: [log]

outputs:
  prometheus:
    type: prometheus
    listen: 127.0.0.1:9804
    metric-prefix: lsrd
    expiration: 25s
    event-processors: [metrics]
  log:
    type: file
    file-type: stdout
    format: event

processors:
  # Turns leaves into numbers with short names. A leaf that is not named here is dropped.
  metrics:
    event-starlark:
      source: |
        # The end of a leaf's path: its metric, and what to multiply its value by.
        NUMBERS = {
            "peer/up-time": ("peer_uptime_seconds", 0.01),
            "diagnostics/flaps": ("peer_flaps_total", 1),
            "statistics/total-fec-label-bindings": ("peer_bindings", 1),
            "received/total-messages": ("peer_received_messages_total", 1),
            "sent/total-messages": ("peer_sent_messages_total", 1),
            "statistics/switched-packets": ("lsp_switched_packets_total", 1),
            "statistics/switched-octets": ("lsp_switched_bytes_total", 1),
            "statistics/imposed-packets": ("lsp_imposed_packets_total", 1),
            "statistics/imposed-octets": ("lsp_imposed_bytes_total", 1),
            "drop/packets": ("dropped_packets_total", 1),
            "mpls-label-blocks/fecs-without-label": ("fecs_without_label", 1),
            "monitor/loss": ("monitor_loss_ratio", 0.01),
            "round-trip-time/average": ("monitor_round_trip_seconds", 0.000001),
            "statistics/probes": ("monitor_probes_total", 1),
            "statistics/failures": ("monitor_failures_total", 1),
            "statistics/sent-octets": ("pseudowire_sent_bytes_total", 1),
            "statistics/received-octets": ("pseudowire_received_bytes_total", 1),
            "statistics/too-big-frames": ("pseudowire_too_big_frames_total", 1),
            "statistics/dropped-frames": ("pseudowire_dropped_frames_total", 1),
            "statistics/in-octets": ("interface_in_bytes_total", 1),
            "statistics/out-octets": ("interface_out_bytes_total", 1),
            "statistics/in-errors": ("interface_in_errors_total", 1),
            "statistics/out-errors": ("interface_out_errors_total", 1),
            "process/restarts": ("process_restarts_total", 1),
            "process/cpu-time": ("process_cpu_seconds_total", 0.001),
            "process/memory": ("process_memory_bytes", 1),
            "notification/logged": ("events_total", 1),
        }
        # The end of a leaf's path: its metric, and the number of each value. Other values are 0.
        STATES = {
            "interface/igp-synchronized": ("interface_igp_synchronized", {True: 1}),
            "interface/oper-status": ("interface_up", {"up": 1, "unknown": 1}),
            "entry/installed": ("lsp_installed", {True: 1}),
            "monitor/status": ("monitor_up", {"up": 1, "unknown": -1}),
            "state/oper-status": ("pseudowire_up", {"up": 1}),
            "process/status": ("process_running", {"running": 1}),
        }
        SESSION_STATES = {"non-existent": 1, "initialized": 2, "openrec": 3, "opensent": 4, "operational": 5}
        # The keys of lists that become labels.
        LABELS = {
            "source": "source",
            "peer_lsr-id": "peer",
            "former-peer_lsr-id": "peer",
            "interface_name": "interface",
            "entry_owner": "owner",
            "entry_name": "lsp",
            "drop_reason": "reason",
            "monitor_name": "monitor",
            "pseudowire_name": "pseudowire",
            "process_name": "process",
            "notification_name": "notification",
        }

        def session(state):
            if state == "operational":
                return {"peer_up": 1, "peer_session_state": SESSION_STATES[state]}
            return {"peer_up": 0, "peer_session_state": SESSION_STATES[state], "peer_uptime_seconds": 0}

        def metrics(path, value):
            leaf = "/".join([name.split(":")[-1] for name in path.split("/")[-2:]])
            if leaf == "peer/session-state":
                return session(value)
            if leaf == "former-peer/flaps":  # a peer that has lost its adjacencies stays in sight, as down
                return dict(session("non-existent"), peer_flaps_total=value)
            if leaf in NUMBERS:
                return {NUMBERS[leaf][0]: value * NUMBERS[leaf][1]}
            if leaf in STATES:
                return {STATES[leaf][0]: STATES[leaf][1].get(value, 0)}
            return {}

        def apply(*events):
            results = []
            for event in events:
                result = Event(event.name)
                result.timestamp = event.timestamp
                for path, value in event.values.items():
                    for name, number in metrics(path, value).items():
                        result.values[name] = number
                for key, text in event.tags.items():
                    if key in LABELS:
                        result.tags[LABELS[key]] = text
                    elif key.endswith("peer_label-space-id") and text != "0":
                        result.tags["label_space"] = text
                if result.values.keys() and "yang-library" not in result.tags.get("notification", ""):  # never sent
                    results.append(result)
            return results
