# A trial on one machine: docker compose -f deploy/container/compose.yaml up --build
# Every port is published on loopback only.

x-mica: &mica
  build:
    context: ../..
    dockerfile: deploy/container/Dockerfile
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  micad:
    <<: *mica
    command: micad -l 0.0.0.0 -m 256 -t 2 --native-port 11211 --metrics :9150 -e /var/lib/mica/cache
    volumes: ["cache:/var/lib/mica"]
    # Longer than --save-timeout.
    stop_grace_period: 60s
    ports: ["127.0.0.1:11211:11211"]

  proxy:
    <<: *mica
    command: mica-proxy -l 0.0.0.0 -t 1 --server-dns micad:11211 --metrics :9150
    ports: ["127.0.0.1:11311:11211"]
    depends_on: [micad]

  prometheus:
    image: prom/prometheus:v2.53.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["../prometheus:/etc/prometheus:ro"]

  grafana:
    image: grafana/grafana:11.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboard.json
    volumes:
      - ../grafana/datasource.yaml:/etc/grafana/provisioning/datasources/mica.yaml:ro
      - ../grafana/dashboard.json:/etc/grafana/dashboard.json:ro

volumes:
  cache:
