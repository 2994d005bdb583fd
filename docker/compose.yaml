# The service, a pool of two ranks, and a simulated distillation column. See docs/pool.md.

x-container: &container
  build:
    context: ..
    dockerfile: docker/Dockerfile
  init: true
  restart: unless-stopped
  logging:
    driver: local  # it rotates, and the plant prints for ever

x-secret: &secret
  ASMHE_POOL_SECRET: ${ASMHE_POOL_SECRET:?set it to 16 or more random characters}

x-token: &token
  ASMHE_TOKEN: ${ASMHE_TOKEN:?set it to a long random text}

services:
  service:
    <<: *container
    command: [asmhe, serve, --data, /data]
    environment:
      <<: [*secret, *token]
      ASMHE_READ_TOKEN: ${ASMHE_READ_TOKEN:-}
      ASMHE_ALLOWED_HOSTS: service
      ASMHE_HOST: 0.0.0.0
      ASMHE_PORT: "8000"
      ASMHE_POOL: pool:8100
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["data:/data"]
    depends_on: [pool]
    stop_grace_period: 30s  # to drain, and write the checkpoints

  pool:
    <<: *container
    command: [mpiexec, -n, "2", asmhe, pool]
    environment:
      <<: *secret
      ASMHE_POOL_LISTEN: 0.0.0.0:8100
    shm_size: 256m  # the ranks talk through it
    healthcheck:
      disable: true  # the image's check is the service's

  plant:
    <<: *container
    command:
      [asmhe, simulate, column, --forever, --interval, "1", --create, --post, "http://service:8000/v1/estimators/column"]
    environment: *token
    depends_on:
      service:
        condition: service_healthy
    healthcheck:
      disable: true

volumes:
  data:
