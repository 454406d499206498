# A scheduler and workers over TLS, published on this machine's loopback only.
# See docs/clusters.md for the steps.
name: ckt

x-node: &node
  build:
    context: ..
    dockerfile: cluster/Dockerfile
    args:
      PYTHON_VERSION: ${CKT_PYTHON:-3.11}
  user: ${CKT_USER:?set it to the owner of the certificates, as uid:gid}
  init: true
  restart: on-failure

services:
  scheduler:
    <<: *node
    command: [scheduler.sh, /tls, --host, 0.0.0.0]
    ports:
      - 127.0.0.1:8786:8786
    volumes:
      - ./certificates/scheduler:/tls:ro
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request; urllib.request.urlopen("http://127.0.0.1:8787/health")
      interval: 5s
      start_period: 30s

  worker:
    <<: *node
    command: [worker.sh, /tls, "tls://scheduler:8786", --nthreads, "2", --memory-limit, 4GB]
    depends_on:
      scheduler:
        condition: service_healthy
    deploy:
      replicas: 2
    volumes:
      - ./certificates/worker:/tls:ro
      # The workers open a file under the same path as the client does.
      - type: bind
        source: ${CKT_DATA:?set it to the absolute path of the folder with your data}
        target: ${CKT_DATA}
        read_only: true
