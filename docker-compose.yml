# Written by `sensemble deploy`. Run it with `docker compose up`; the results appear in ./out.
# Only the first `up` builds the image, and needs a network; `up --build` builds it again.
# `setup` is root only to hand over the mounts, which Docker creates for root. Then, as an
# ordinary user, it makes the keys and puts each process's bundle in a volume of its own.
name: sensemble
services:
  setup:
    image: sensemble:0.2.0-${COMPOSE_PROJECT_NAME:-local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    build:
      context: .
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.12-slim}
    command: [compose-setup, /setup]
    user: 0:0
    cap_add: [CHOWN, FOWNER, FSETID, SETGID, SETUID]
    network_mode: none
    volumes:
    - ./out:/setup/out:z
    - ./Dockerfile:/setup/owner:ro,z
    - fusion:/setup/bundles/fusion
    - node-n0:/setup/bundles/node-n0
    - node-n1:/setup/bundles/node-n1
    - node-n2:/setup/bundles/node-n2
    - node-n3:/setup/bundles/node-n3
    - node-n4:/setup/bundles/node-n4
    - node-n5:/setup/bundles/node-n5
    - node-n6:/setup/bundles/node-n6
    - node-n7:/setup/bundles/node-n7
    - node-n8:/setup/bundles/node-n8
    - node-n9:/setup/bundles/node-n9
  fusion:
    image: sensemble:0.2.0-${COMPOSE_PROJECT_NAME:-local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    entrypoint: [sh, -c, umask 002 && exec sensemble "$$@", sh]
    command: [fusion, /bundle/built-in.fusion.json, --in-container, --out, /out]
    volumes:
    - fusion:/bundle:ro
    - ./out:/out:z
    tmpfs: [/tmp]
  node-n0:
    image: sensemble:0.2.0-${COMPOSE_PROJECT_NAME:-local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    command: [node, /bundle/built-in.0.json, --in-container]
    volumes:
    - node-n0:/bundle:ro
    tmpfs: [/tmp]
  node-n1:
    image: sensemble:0.2.0-${COMPOSE_PROJECT_NAME:-local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    command: [node, /bundle/built-in.1.json, --in-container]
    volumes:
    - node-n1:/bundle:ro
    tmpfs: [/tmp]
  node-n2:
    image: sensemble:0.2.0-${COMPOSE_PROJECT_NAME:-local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    command: [node, /bundle/built-in.2.json, --in-container]
    volumes:
    - node-n2:/bundle:ro
    tmpfs: [/tmp]
  node-n3:
    image: sensemble:0.2.0-${COMPOSE_PROJECT_NAME:-local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    command: [node, /bundle/built-in.3.json, --in-container]
    volumes:
    - node-n3:/bundle:ro
    tmpfs: [/tmp]
  node-n4:
    image: sensemble:0.2.0-${COMPOSE_PROJECT_NAME:-local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    command: [node, /bundle/built-in.4.json, --in-container]
    volumes:
    - node-n4:/bundle:ro
    tmpfs: [/tmp]
  node-n5:
    image: sensemble:0.2.0-${COMPOSE_PROJECT_NAME:-local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    command: [node, /bundle/built-in.5.json, --in-container]
    volumes:
    - node-n5:/bundle:ro
    tmpfs: [/tmp]
  node-n6:
    image: sensemble:0.2.0-${COMPOSE_PROJECT_NAME:-local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    command: [node, /bundle/built-in.6.json, --in-container]
    volumes:
    - node-n6:/bundle:ro
    tmpfs: [/tmp]
  node-n7:
    image: sensemble:0.2.0-${COMPOSE_PROJECT_NAME:-local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    command: [node, /bundle/built-in.7.json, --in-container]
    volumes:
    - node-n7:/bundle:ro
    tmpfs: [/tmp]
  node-n8:
    image: sensemble:0.2.0-${COMPOSE_PROJECT_NAME:-local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    command: [node, /bundle/built-in.8.json, --in-container]
    volumes:
    - node-n8:/bundle:ro
    tmpfs: [/tmp]
  node-n9:
    image: sensemble:0.2.0-${COMPOSE_PROJECT_NAME:-local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    command: [node, /bundle/built-in.9.json, --in-container]
    volumes:
    - node-n9:/bundle:ro
    tmpfs: [/tmp]
networks:
  default:
    internal: true
volumes:
  fusion: {}
  node-n0: {}
  node-n1: {}
  node-n2: {}
  node-n3: {}
  node-n4: {}
  node-n5: {}
  node-n6: {}
  node-n7: {}
  node-n8: {}
  node-n9: {}
