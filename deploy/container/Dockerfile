# From the repository's root: docker build -f deploy/container/Dockerfile -t mica .
# Add `--build-arg FEATURES=dpdk` for an image that can drive a NIC.

FROM rust:1.95-bookworm AS build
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
RUN cargo build --release --locked --workspace --features "$FEATURES"

FROM debian:bookworm-slim
ARG FEATURES=
# The drivers are recommended packages of dpdk.
# hadolint ignore=DL3008,DL3015
RUN if [ "$FEATURES" = dpdk ]; then \
        apt-get update && apt-get install -y dpdk && rm -rf /var/lib/apt/lists/*; \
    fi && \
    useradd --uid 11211 --user-group --shell /usr/sbin/nologin memcache && \
    ln -s micad /usr/local/bin/memcached
COPY --from=build /source/target/release/micad /source/target/release/mica-proxy /source/target/release/mica /usr/local/bin/
COPY deploy/container/entrypoint /usr/local/bin/
USER 11211:11211
EXPOSE 11211
ENTRYPOINT ["entrypoint"]
CMD ["memcached"]
