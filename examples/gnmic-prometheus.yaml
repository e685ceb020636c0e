# Collects from lsrd with gnmic, serves the state to Prometheus and prints the events.
#
#   gnmic --config examples/gnmic-prometheus.yaml subscribe
#   curl http://127.0.0.1:9804/metrics

# For `lsrd lab up`. Elsewhere give tls-ca, username and password instead.
insecure: true

targets:
  r1:
    address: 127.0.0.1:9339

subscriptions:
  # Prometheus forgets what is not repeated, so state is sampled.
  state:
    paths:
      - /routing/control-plane-protocols/control-plane-protocol/mpls-ldp/peers/peer/session-state
      - /routing/control-plane-protocols/control-plane-protocol/mpls-ldp/peers/peer/statistics
      - /routing/mpls/lfib/drops
      - /interfaces/interface/statistics
      - /system/processes
      - /system/events/notification/logged
    stream-mode: sample
    sample-interval: 10s
    outputs: [prometheus]
  events:
    paths:
      - /mpls-ldp-peer-event
      - /mpls-ldp-hello-adjacency-event
      - /mpls-ldp-fec-event
    stream-mode: on-change
    outputs: [log]

outputs:
  prometheus:
    type: prometheus
    listen: 127.0.0.1:9804
    metric-prefix: lsrd
    expiration: 25s
    strings-as-labels: true  # lsrd_ldp_peers_peer_session_state{session_state="operational"} 1
    event-processors: [no-times, short-names]
  log:
    type: file
    file-type: stdout
    format: event

processors:
  no-times:  # as labels, each new value would start a series
    event-delete:
      value-names: ["(start|discontinuity)-time$", "last-failure$"]
  short-names:
    event-strings:
      value-names: [".*"]
      transforms:
        - replace:
            apply-on: name
            old: "^/routing/control-plane-protocols/control-plane-protocol/mpls-"
            new: /
