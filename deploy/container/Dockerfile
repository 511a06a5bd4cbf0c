# From the repository's root: docker build -f deploy/container/Dockerfile -t mica .
# Add `--build-arg FEATURES=dpdk` for an image that can drive a NIC.

# Both must be of one release of Debian, since the programs link to its libraries.
ARG RUST_IMAGE=docker.io/library/rust:1.95-bookworm
ARG BASE_IMAGE=docker.io/library/debian:bookworm-slim

FROM $RUST_IMAGE AS build
ARG FEATURES=
# Debian replaces old versions of a package, so a pinned one would soon be gone.
# hadolint ignore=DL3008
RUN if [ "$FEATURES" = dpdk ]; then \
        apt-get update && \
        apt-get install -y --no-install-recommends libclang-dev libdpdk-dev pkg-config && \
        rm -rf /var/lib/apt/lists/*; \
    fi
WORKDIR /source
COPY . .
RUN cargo build --release --locked --workspace --features "$FEATURES" && \
    install -D -t /built/bin target/release/micad target/release/mica-proxy target/release/mica && \
    install -D -t /built/bin deploy/container/entrypoint deploy/container/nc && \
    ln -s micad /built/bin/memcached && \
    ln -s entrypoint /built/bin/docker-entrypoint.sh && \
    install -D -m 644 -t /built/share/doc/mica LICENSE-APACHE LICENSE-MIT && \
    deploy/licenses >/built/share/doc/mica/third-party-licenses

FROM $BASE_IMAGE
ARG FEATURES=
# The user, its home, nc and SASL's modules are what users of memcached's image count on.
# hadolint ignore=DL3008
RUN set -- libsasl2-2 libsasl2-modules netcat-openbsd && \
    if [ "$FEATURES" = dpdk ]; then set -- "$@" dpdk librte-meta-mempool librte-meta-net; fi && \
    apt-get update && \
    apt-get install -y --no-install-recommends "$@" && \
    rm -rf /var/lib/apt/lists/* && \
    useradd --uid 11211 --user-group --create-home --shell /usr/sbin/nologin memcache && \
    install -d -o memcache -g memcache /var/lib/mica
COPY --from=build /built/ /usr/local/
USER 11211:11211
EXPOSE 11211
ENTRYPOINT ["entrypoint"]
CMD ["memcached"]
