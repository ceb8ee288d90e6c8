# The demo hotel with traffic, the monitor, and everything that watches it. See docs/deploying.md.
name: contract-monitor

x-own-image: &own-image
  build: ../..
  read_only: true
  cap_drop: [ALL]

services:
  hotel:
    <<: *own-image
    entrypoint: [python, -m, monitor.demo]
    command: [hotel, --host, 0.0.0.0, --port, "8000"]
    healthcheck: {disable: true}
    ports: ["127.0.0.1:8000:8000"]

  monitor:
    <<: *own-image
    command: [run, /contracts/hotel.yaml, --upstream, "http://hotel:8000"]
    environment:
      CONTRACT_MONITOR_STORE: /data/store.db
    volumes:
      - ../../contracts:/contracts:ro
      - store:/data
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:9464:9464"]
    stop_grace_period: 25s
    depends_on: [hotel]

  traffic:
    <<: *own-image
    entrypoint: [python, -m, monitor.demo]
    command: [traffic, "http://monitor:8080"]
    healthcheck: {disable: true}
    depends_on:
      monitor: {condition: service_healthy}

  prometheus:
    image: prom/prometheus:v3.5.0
    command: [--config.file=/etc/prometheus/prometheus.yml, --storage.tsdb.path=/prometheus, --enable-feature=exemplar-storage]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/rules.yaml:/etc/prometheus/rules.yaml:ro
    ports: ["127.0.0.1:9090:9090"]

  alertmanager:
    image: prom/alertmanager:v0.28.1
    volumes:
      - ./alertmanager.yml:/etc/alertmanager/alertmanager.yml:ro
    ports: ["127.0.0.1:9093:9093"]

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /dashboards/compliance.json
    volumes:
      - ./grafana-datasources.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
      - ./grafana-dashboards.yaml:/etc/grafana/provisioning/dashboards/contract-monitor.yaml:ro
      - ../../dashboards:/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]

volumes:
  store:
