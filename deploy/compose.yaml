# Three agents and a coordinator on one Docker host.
# Put site-1.csv, site-2.csv and site-3.csv in deploy/data, then:
#   docker compose -f deploy/compose.yaml up --build
#   docker compose -f deploy/compose.yaml cp coordinator:/var/lib/anylag/run/result.json .
name: anylag

x-anylag: &anylag
  build:
    context: ..
    dockerfile: deploy/Dockerfile

services:
  coordinator:
    <<: *anylag
    command: >-
      coordinator start --bind tcp://0.0.0.0:7000 --agents 3 --out /var/lib/anylag/run
      --on-sigterm leave
    volumes:
      - coordinator:/var/lib/anylag

  site-1:
    <<: *anylag
    command: >-
      agent start --coordinator tcp://coordinator:7000 --token-file /coordinator/run/join.token
      --name site-1 --data /data/site-1.csv --state /var/lib/anylag/site-1
    volumes:
      - ./data/site-1.csv:/data/site-1.csv:ro
      - coordinator:/coordinator:ro
      - site-1:/var/lib/anylag

  site-2:
    <<: *anylag
    command: >-
      agent start --coordinator tcp://coordinator:7000 --token-file /coordinator/run/join.token
      --name site-2 --data /data/site-2.csv --state /var/lib/anylag/site-2
    volumes:
      - ./data/site-2.csv:/data/site-2.csv:ro
      - coordinator:/coordinator:ro
      - site-2:/var/lib/anylag

  site-3:
    <<: *anylag
    command: >-
      agent start --coordinator tcp://coordinator:7000 --token-file /coordinator/run/join.token
      --name site-3 --data /data/site-3.csv --state /var/lib/anylag/site-3
    volumes:
      - ./data/site-3.csv:/data/site-3.csv:ro
      - coordinator:/coordinator:ro
      - site-3:/var/lib/anylag

volumes:
  coordinator:
  site-1:
  site-2:
  site-3:
