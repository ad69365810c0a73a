# Mosquitto, the gateway and emulated agents. See docs/deployment.md.
name: bodybus

x-bodybus: &bodybus
  build: { context: ., dockerfile: deploy/Dockerfile }
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  stop_grace_period: 30s
  logging: &logging { driver: local }
  depends_on: &after-setup
    setup: { condition: service_completed_successfully }

x-environment: &environment
  BODYBUS_DATA_DIR: /data
  BODYBUS_BROKER: ${BROKERS:-mqtts://mosquitto:8883}
  BODYBUS_LOG_JSON: ${LOG_JSON:-false}

x-check: &check { interval: 10s, timeout: 5s, retries: 3, start_period: 60s }

x-connected: &connected
  <<: *check
  test: [CMD, python, /opt/healthy.py, connected]

x-studies: &studies ./deploy/compose/studies:/studies:ro

x-member: &member
  <<: *bodybus
  profiles: [cluster]
  volumes: ["gateway:/data"]
  environment:
    <<: *environment
    BODYBUS_HOST: 0.0.0.0
    BODYBUS_ROUTES: member-1:6221,member-2:6222,member-3:6223

x-worker: &worker
  <<: *bodybus
  profiles: [cluster]
  volumes: ["gateway:/data"]
  environment: *environment
  healthcheck: *connected

services:
  # Generates passwords, topic rights and certificates into the volumes. Those that exist are kept.
  setup:
    <<: *bodybus
    restart: "no"
    depends_on: {}
    command:
      - sh
      - -ec
      - |
        bodybus broker --mosquitto /broker --host 0.0.0.0 --port 8883 --alias mosquitto
        bodybus enroll emulated /studies/emulated.toml --into /stations/emulated
        bodybus enroll radios /studies/radios.toml --into /stations/radios
    environment: *environment
    volumes:
      - gateway:/data
      - mosquitto:/broker
      - emulated:/stations/emulated
      - radios:/stations/radios
      - *studies

  mosquitto:
    image: eclipse-mosquitto:2.0
    # The user in deploy/Dockerfile, who alone can read the settings.
    user: "10001:10001"
    command: [mosquitto, -c, /broker/mosquitto.conf]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    logging: *logging
    depends_on: *after-setup
    volumes: ["mosquitto:/broker:ro"]
    ports: ["${LISTEN:-127.0.0.1}:8883:8883"]
    healthcheck:
      <<: *check
      # Port 8883 (0x22B3) is listening. A real connection would need credentials.
      test: [CMD, grep, -q, ":22B3 00000000:0000 0A", /proc/net/tcp]

  gateway:
    <<: *bodybus
    command: [bodybus, gateway, /studies/emulated.toml, --host, 0.0.0.0, --port, "8000"]
    environment:
      <<: *environment
      BODYBUS_TLS: ${TLS:-false}
      BODYBUS_ALIAS: ${ALIAS:-localhost}
    depends_on:
      mosquitto: { condition: service_healthy }
    volumes: ["gateway:/data", *studies]
    ports: ["${LISTEN:-127.0.0.1}:8000:8000"]
    healthcheck:
      <<: *check
      test: [CMD, python, /opt/healthy.py, gateway, "8000"]

  emulated:
    <<: *bodybus
    command: [bodybus, agent, /studies/emulated.toml]
    environment: *environment
    volumes: ["emulated:/data", *studies]
    healthcheck: *connected

  radios:
    <<: *bodybus
    profiles: [radios]
    command: [bodybus, agent, /studies/radios.toml]
    # WiFi boards connect back to their agent, and are found by multicast.
    network_mode: host
    environment:
      <<: *environment
      BODYBUS_BROKER: ${RADIO_BROKERS:-mqtts://127.0.0.1:8883}
    volumes: ["radios:/data", *studies, "/run/dbus:/run/dbus:ro"]
    group_add: [dialout, plugdev]
    devices:
      - /dev/bus/usb
      # - /dev/ttyUSB0
      # - /dev/spidev0.0
      # - /dev/gpiochip0
    healthcheck: *connected

  member-1:
    <<: *member
    command: [bodybus, broker, --member, member-1, --alias, member-1, --port, "8891", --cluster-port, "6221"]
    ports: ["${LISTEN:-127.0.0.1}:8891:8891"]
    healthcheck: { <<: *check, test: [CMD, python, /opt/healthy.py, listening, "8891"] }

  member-2:
    <<: *member
    command: [bodybus, broker, --member, member-2, --alias, member-2, --port, "8892", --cluster-port, "6222"]
    ports: ["${LISTEN:-127.0.0.1}:8892:8892"]
    healthcheck: { <<: *check, test: [CMD, python, /opt/healthy.py, listening, "8892"] }

  member-3:
    <<: *member
    command: [bodybus, broker, --member, member-3, --alias, member-3, --port, "8893", --cluster-port, "6223"]
    ports: ["${LISTEN:-127.0.0.1}:8893:8893"]
    healthcheck: { <<: *check, test: [CMD, python, /opt/healthy.py, listening, "8893"] }

  worker-1:
    <<: *worker
    command: [bodybus, worker, worker-1]

  worker-2:
    <<: *worker
    command: [bodybus, worker, worker-2]

volumes:
  gateway:
  mosquitto:
  emulated:
  radios:
