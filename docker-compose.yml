# docker compose up -d                  the broker, the service, Prometheus and Grafana (http://127.0.0.1:3000)
# docker compose --profile demo up -d   the same, with a simulated pack
# Your packs go in deploy/compose/relaxtrack/relaxtrack.toml. See docs/deployment.md.

x-daemon: &daemon
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 5m, max-file: "3"}

services:
  # Makes the passwords that are missing, then exits. Each file is readable by one service's user only.
  secrets:
    image: &mosquitto eclipse-mosquitto:2.0.22
    entrypoint: [sh, /secrets.sh, /secrets]
    network_mode: none
    read_only: true
    tmpfs: [/tmp] # mosquitto_passwd needs it
    security_opt: ["no-new-privileges:true"]
    volumes:
      - ./deploy/compose/secrets.sh:/secrets.sh:ro
      - secrets:/secrets

  mosquitto:
    <<: *daemon
    image: *mosquitto
    user: "1883:1883"
    # For other machines use 0.0.0.0: Docker does not retry an address that the host gets late in its boot.
    ports: ["${MQTT_BIND:-127.0.0.1}:1883:1883"]
    volumes:
      - ./deploy/compose/mosquitto:/mosquitto/config:ro
      - secrets:/secrets:ro
    depends_on:
      secrets: {condition: service_completed_successfully}

  relaxtrack:
    <<: *daemon
    build: .
    user: "10001:10001"
    stop_grace_period: 30s
    ports: ["127.0.0.1:9464:9464"]
    volumes:
      - ./deploy/compose/relaxtrack:/etc/relaxtrack:ro
      - secrets:/secrets:ro
      - state:/var/lib/relaxtrack
    # This also stops it before the broker, so that its last resume gets through.
    depends_on:
      mosquitto: {condition: service_started}

  simulator:
    <<: *daemon
    profiles: [demo]
    build: .
    user: "10002:10002"
    command: [simulate, --config, /etc/relaxtrack/simulator.toml, --speed, "120"]
    healthcheck: {disable: true}
    volumes:
      - ./deploy/compose/simulator.toml:/etc/relaxtrack/simulator.toml:ro
      - secrets:/secrets:ro
    depends_on:
      relaxtrack: {condition: service_healthy}

  prometheus:
    <<: *daemon
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=2y
      - --storage.tsdb.retention.size=4GB
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    <<: *daemon
    image: grafana/grafana:12.2.1
    user: "472:0"
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /secrets/grafana
      # Looking needs no login, as with Prometheus beside it. Turn this off before you move the port off loopback.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/pack.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - secrets:/secrets:ro
      - grafana:/var/lib/grafana
    depends_on:
      secrets: {condition: service_completed_successfully}
      prometheus: {condition: service_started}

volumes:
  secrets:
  state:
  prometheus:
  grafana:
