# shellcheck shell=bash
# What the commands beside this file share.

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)

# prepare [LIST...]: installs the tests' packages and those in the lists, and exports MICA_BIN_DIR.
# A build gets a target directory of its own, so that the default one stays free of DPDK.
prepare() {
    "$here/../install" --only "$here/debian-packages.txt" "$@"
    if [[ -z ${MICA_BIN_DIR:-} ]]; then
        cargo build --release --workspace --features dpdk \
            --manifest-path "$here/../../Cargo.toml" --target-dir "$here/../../target/dpdk"
        MICA_BIN_DIR=$here/../../target/dpdk/release
    fi
    MICA_BIN_DIR=$(realpath "$MICA_BIN_DIR")
    export MICA_BIN_DIR
}
