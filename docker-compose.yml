# Written by `sensemble deploy`. Run it with `docker compose up`; the results appear in ./out.
# `setup` is root only to hand over the mounts, which Docker creates for root. Then, as an
# ordinary user, it makes the keys and puts each process's bundle in a volume of its own.
services:
  setup:
    image: sensemble:${COMPOSE_PROJECT_NAME:-local}
    pull_policy: build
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
    image: sensemble:${COMPOSE_PROJECT_NAME:-local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    command: [fusion, /bundle/built-in.json, --after-setup, --out, /out]
    depends_on:
      setup:
        condition: service_completed_successfully
    tmpfs: [/tmp]
    volumes:
    - fusion:/bundle:ro
    - ./out:/out:z
    entrypoint: [sh, -c, umask 002 && exec sensemble "$$@", sh]
  node-n0:
    image: sensemble:${COMPOSE_PROJECT_NAME:-local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    command: [node, /bundle/built-in.json, --after-setup, --patience, '150']
    depends_on:
      setup:
        condition: service_completed_successfully
    tmpfs: [/tmp]
    volumes:
    - node-n0:/bundle:ro
  node-n1:
    image: sensemble:${COMPOSE_PROJECT_NAME:-local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    command: [node, /bundle/built-in.json, --after-setup, --patience, '150']
    depends_on:
      setup:
        condition: service_completed_successfully
    tmpfs: [/tmp]
    volumes:
    - node-n1:/bundle:ro
  node-n2:
    image: sensemble:${COMPOSE_PROJECT_NAME:-local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    command: [node, /bundle/built-in.json, --after-setup, --patience, '150']
    depends_on:
      setup:
        condition: service_completed_successfully
    tmpfs: [/tmp]
    volumes:
    - node-n2:/bundle:ro
  node-n3:
    image: sensemble:${COMPOSE_PROJECT_NAME:-local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    command: [node, /bundle/built-in.json, --after-setup, --patience, '150']
    depends_on:
      setup:
        condition: service_completed_successfully
    tmpfs: [/tmp]
    volumes:
    - node-n3:/bundle:ro
  node-n4:
    image: sensemble:${COMPOSE_PROJECT_NAME:-local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    command: [node, /bundle/built-in.json, --after-setup, --patience, '150']
    depends_on:
      setup:
        condition: service_completed_successfully
    tmpfs: [/tmp]
    volumes:
    - node-n4:/bundle:ro
  node-n5:
    image: sensemble:${COMPOSE_PROJECT_NAME:-local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    command: [node, /bundle/built-in.json, --after-setup, --patience, '150']
    depends_on:
      setup:
        condition: service_completed_successfully
    tmpfs: [/tmp]
    volumes:
    - node-n5:/bundle:ro
  node-n6:
    image: sensemble:${COMPOSE_PROJECT_NAME:-local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    command: [node, /bundle/built-in.json, --after-setup, --patience, '150']
    depends_on:
      setup:
        condition: service_completed_successfully
    tmpfs: [/tmp]
    volumes:
    - node-n6:/bundle:ro
  node-n7:
    image: sensemble:${COMPOSE_PROJECT_NAME:-local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    command: [node, /bundle/built-in.json, --after-setup, --patience, '150']
    depends_on:
      setup:
        condition: service_completed_successfully
    tmpfs: [/tmp]
    volumes:
    - node-n7:/bundle:ro
  node-n8:
    image: sensemble:${COMPOSE_PROJECT_NAME:-local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    command: [node, /bundle/built-in.json, --after-setup, --patience, '150']
    depends_on:
      setup:
        condition: service_completed_successfully
    tmpfs: [/tmp]
    volumes:
    - node-n8:/bundle:ro
  node-n9:
    image: sensemble:${COMPOSE_PROJECT_NAME:-local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    command: [node, /bundle/built-in.json, --after-setup, --patience, '150']
    depends_on:
      setup:
        condition: service_completed_successfully
    tmpfs: [/tmp]
    volumes:
    - node-n9:/bundle:ro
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
