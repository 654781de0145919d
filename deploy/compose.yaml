# A watched campaign on one machine: docker compose -f deploy/compose.yaml up --build -d
name: satchel

x-lasting: &lasting
  restart: unless-stopped
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

x-satchel: &satchel
  <<: *lasting
  build: ..
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    SATCHEL_KAFKA: kafka:19092
  volumes:
    - ./compose/campaign.toml:/etc/satchel/campaign.toml:ro
  depends_on: [kafka]  # for the order of stopping; both commands wait for the broker themselves

services:
  kafka:
    <<: *lasting
    image: apache/kafka:4.1.1
    ports: ["127.0.0.1:9092:9092"]
    stop_grace_period: 1m
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: INSIDE://:19092,HOST://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      # Satchel creates its topics, with the partitions and retention that they need.
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      # The defaults want three brokers, and no transaction would commit.
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
    volumes:
      - kafka:/var/lib/kafka/data

  satchel:
    <<: *satchel
    command: [run, /etc/satchel/campaign.toml, --partitions, "2"]
    environment:
      SATCHEL_KAFKA: kafka:19092
      # The HTTP API opens only where a token is given.
      SATCHEL_HTTP: ${SATCHEL_HTTP_TOKEN:+0.0.0.0:8080}
      SATCHEL_HTTP_TOKEN: ${SATCHEL_HTTP_TOKEN:-}
    ports: ["127.0.0.1:8080-8081:8080"]  # one for each of up to two workers
    stop_grace_period: 30s  # 5 s of draining, and up to 13 s to answer and checkpoint
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/readyz')"]
      interval: 15s
      timeout: 5s
      start_period: 1m

  traffic:
    <<: *satchel
    command: [traffic, /etc/satchel/campaign.toml, --rate, "20"]

  prometheus:
    <<: *lasting
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/satchel/compose/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=400d
      - --storage.tsdb.retention.size=5GB
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./compose/prometheus.yml:/etc/satchel/compose/prometheus.yml:ro
      - ./rules:/etc/satchel/rules:ro
      - prometheus:/prometheus

  grafana:
    <<: *lasting
    image: grafana/grafana:12.2.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"  # as a viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/satchel.json
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/satchel.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/satchel.yml:ro
      - ./grafana/satchel.json:/etc/grafana/dashboards/satchel.json:ro
      - grafana:/var/lib/grafana

volumes:
  kafka:
  prometheus:
  grafana:
