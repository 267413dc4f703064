# A consortium on one machine: a coordinator, three countries that each see only their own file, and an analyst.
#
#   docker compose run --rm --build analyst     starts the rest, runs the melanoma study and prints its posterior
#   docker compose down --volumes               removes everything, keys included
#
# It needs Docker Compose 2.23.1 or later, for the policy's inline content.
# Paths in commands are relative to the image's working folder, /srv/fedinla.
name: fedinla

x-fedinla: &fedinla
  build: .
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-site: &site
  <<: *fedinla
  command:
    - sh
    - -ec
    - |
      fedinla join invitation/invitation.txt
      exec fedinla site serve --data melanoma=melanoma.csv --policy policy.toml
  configs:
    - source: policy
      target: /srv/fedinla/policy.toml
  depends_on:
    coordinator:
      condition: service_healthy
  healthcheck:
    test: [CMD, fedinla, site, health]
    interval: 30s
  restart: unless-stopped

services:
  # Stands in for the operator, who would send each invitation to its member. Running it again changes nothing.
  enrolment:
    <<: *fedinla
    command:
      - sh
      - -ec
      - |
        umask 077
        invite() { test -s "$$3/invitation.txt" || fedinla-coordinator invite "$$1" --role "$$2" > "$$3/invitation.txt"; }
        test -e home/coordinator.json || fedinla-coordinator init
        invite France site invite-france
        invite Italy site invite-italy
        invite UK site invite-uk
        invite analyst analyst invite-analyst
    environment:
      FEDINLA_COORDINATOR_ADVERTISE: coordinator:7443
    network_mode: none
    volumes:
      - coordinator:/srv/fedinla/home
      - invite-france:/srv/fedinla/invite-france
      - invite-italy:/srv/fedinla/invite-italy
      - invite-uk:/srv/fedinla/invite-uk
      - invite-analyst:/srv/fedinla/invite-analyst

  coordinator:
    <<: *fedinla
    command: [fedinla-coordinator, serve]
    depends_on:
      enrolment:
        condition: service_completed_successfully
    healthcheck:
      test: [CMD, fedinla-coordinator, health]
      interval: 5s
      retries: 12
    # For this machine only. FEDINLA_PUBLISH=0.0.0.0 opens it to members elsewhere.
    ports:
      - "${FEDINLA_PUBLISH:-127.0.0.1}:7443:7443"
    restart: unless-stopped
    volumes:
      - coordinator:/srv/fedinla/home

  france:
    <<: *site
    volumes:
      - france:/srv/fedinla/home
      - invite-france:/srv/fedinla/invitation:ro
      - ./client/fedinla_client/demo/sites/France.csv:/srv/fedinla/melanoma.csv:ro

  italy:
    <<: *site
    volumes:
      - italy:/srv/fedinla/home
      - invite-italy:/srv/fedinla/invitation:ro
      - ./client/fedinla_client/demo/sites/Italy.csv:/srv/fedinla/melanoma.csv:ro

  uk:
    <<: *site
    volumes:
      - uk:/srv/fedinla/home
      - invite-uk:/srv/fedinla/invitation:ro
      - ./client/fedinla_client/demo/sites/UK.csv:/srv/fedinla/melanoma.csv:ro

  analyst:
    <<: *fedinla
    command:
      - sh
      - -ec
      - |
        fedinla join invitation/invitation.txt
        exec fedinla submit study.toml --data melanoma --site France --site Italy --site UK --out home/melanoma
    depends_on:
      coordinator:
        condition: service_healthy
      france:
        condition: service_started
      italy:
        condition: service_started
      uk:
        condition: service_started
    volumes:
      - analyst:/srv/fedinla/home
      - invite-analyst:/srv/fedinla/invitation:ro
      - ./client/fedinla_client/demo/study.toml:/srv/fedinla/study.toml:ro

configs:
  # The default rules, without a steward.
  policy:
    content: |
      approval = "automatic"

volumes:
  coordinator:
  france:
  italy:
  uk:
  analyst:
  invite-france:
  invite-italy:
  invite-uk:
  invite-analyst:
