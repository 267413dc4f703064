# One image for the coordinator, a site and an analyst. Debian 12 has the SuiteSparse that scikit-sparse 0.4 needs.
FROM python:3.11-slim-bookworm AS build
RUN apt-get update \
    && apt-get install --yes --no-install-recommends g++ libsuitesparse-dev \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /source
COPY pyproject.toml hatch_build.py README.md ./
COPY common common
COPY client client
COPY server server
RUN python -m venv /opt/fedinla && /opt/fedinla/bin/pip install --no-cache-dir ".[cholmod,console,formats,maps,privacy,sql]"

FROM python:3.11-slim-bookworm
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libcholmod3 libopenblas0-pthread \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/fedinla /opt/fedinla
# A new named volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 10001 --create-home fedinla \
    && install --directory --owner fedinla --mode 700 /srv/fedinla /srv/fedinla/home /srv/fedinla/invitation \
        /srv/fedinla/invite-france /srv/fedinla/invite-italy /srv/fedinla/invite-uk /srv/fedinla/invite-analyst
ENV PATH=/opt/fedinla/bin:$PATH \
    FEDINLA_HOME=/srv/fedinla/home \
    FEDINLA_COORDINATOR_HOME=/srv/fedinla/home
USER 10001
WORKDIR /srv/fedinla
EXPOSE 7443
CMD ["fedinla", "--help"]
