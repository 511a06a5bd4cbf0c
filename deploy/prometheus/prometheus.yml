# For deploy/container/compose.yaml. The rules and the dashboard work with any job names.
global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yaml]

scrape_configs:
  - job_name: micad
    static_configs:
      - targets: ["micad:9150"]
  - job_name: mica-proxy
    static_configs:
      - targets: ["proxy:9150"]
