name: hmirt

x-node: &node
  image: hmirt-dask
  pull_policy: never
  init: true
  user: ${HMIRT_USER:-1000:1000}
  cap_drop: [ALL]
  working_dir: /data
  environment:
    HMIRT_TLS: ${HMIRT_TLS:-}
  volumes:
    - type: bind
      source: ${HMIRT_DATA:?set HMIRT_DATA to the folder for input and results}
      target: /data

services:
  scheduler:
    <<: *node
    command:
      [sh, /opt/hmirt/node.sh, scheduler, --host, scheduler, --dashboard-address, "scheduler:8787"]
    ports: ["127.0.0.1:8787:8787"]

  worker:
    <<: *node
    command:
      [sh, /opt/hmirt/node.sh, worker, "scheduler:8786", --interface, eth0,
       --nthreads, "${HMIRT_THREADS:-2}"]
    depends_on: [scheduler]
    restart: on-failure
    deploy:
      replicas: ${HMIRT_WORKERS:-2}

  job:
    <<: *node
    entrypoint:
      [python, /opt/hmirt/job.py, --cluster, "scheduler:8786", --wait-for, "${HMIRT_WORKERS:-2}"]
    command: [results, simulate, enem, --subjects, "10000", --seed, "1"]
    depends_on: [worker]
    profiles: [job]
    stop_grace_period: 30s
