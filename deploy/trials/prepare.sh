# shellcheck shell=bash
# What the commands beside this file share. Each keeps what it makes in $work, for its next run.

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
repository=$(cd "$here/../.." && pwd)
work=$repository/target/trials/$(basename "$0")
PATH=$PATH:/usr/sbin:/sbin
mkdir -p "$work"

# need PACKAGE...: installs those that are missing.
need() {
    "$repository/compat-tests/install" --only <(printf '%s\n' "$@")
}

# bootstrap ARCHIVE [PACKAGE...]: makes a minimal Debian 12 as a tar file, unless it is there.
bootstrap() {
    [[ -e $1 ]] && return
    mmdebstrap --quiet --variant=minbase --format=tar --include="apt ${*:2}" bookworm "$1.part"
    mv "$1.part" "$1"
}

step() {
    printf '== %s (%d s in)\n' "$1" "$SECONDS"
}
