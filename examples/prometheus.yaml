# Scrapes the gnmic of gnmic-prometheus.yaml, and evaluates the alerts:
#
#   prometheus --config.file examples/prometheus.yaml --web.listen-address 127.0.0.1:9090 --storage.tsdb.path data

global:
  scrape_interval: 10s
  evaluation_interval: 10s

rule_files: [prometheus-alerts.yaml]

scrape_configs:
  - job_name: lsrd
    static_configs:
      - targets: [127.0.0.1:9804]
