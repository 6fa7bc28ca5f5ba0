# docker compose -f docker/compose.yaml up --build --scale service=2
name: nsda

x-nsda: &nsda
  build:
    context: ..
    dockerfile: docker/Dockerfile
  environment:
    NSDA_BOOTSTRAP: kafka:9092
  depends_on:
    kafka:
      condition: service_healthy
  init: true
  cap_drop: [ALL]

services:
  kafka:
    image: apache/kafka:4.0.0
    ports: ["127.0.0.1:29092:29092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: INSIDE://:9092,CONTROLLER://:9093,HOST://:29092
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:9092,HOST://127.0.0.1:29092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT,HOST:PLAINTEXT
      KAFKA_NUM_PARTITIONS: 4
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      # By default offsets and transactions need three brokers.
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:9092", --list]
      interval: 5s
      timeout: 20s
      retries: 20

  feeder:
    <<: *nsda
    volumes: ["./devices.py:/home/nsda/devices.py:ro"]
    entrypoint: [sh, -c]
    command: ["python devices.py | nsda feed - --topic readings --key device --rate 200"]

  service:
    <<: *nsda
    command: serve --input readings --output predictions --group nsda --per-key --metrics-port 9464
    restart: on-failure
    stop_grace_period: 45s
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request as r; r.urlopen('http://127.0.0.1:9464/health', timeout=5)
      interval: 10s
      start_period: 30s
