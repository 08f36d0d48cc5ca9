#!/usr/bin/env bash
# What .ci/run leaves out: every test that is marked #[ignore], the whole outside suite on the other
# back end and over HTTP/2, and many power cuts, all with release builds of the two programs. It
# needs what tests/system.sh needs, and installs the rest. Arguments choose among the ignored system
# tests, and nothing else is then run:
#
#   sudo -E tests/release.sh deployment::
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=tools.sh
source tests/tools.sh

debian=(
    catatonit
    debootstrap
    dpkg-dev
    git
    lintian
    podman
    runc
    slirp4netns
    systemd
)

system_tests() {
    cargo test --workspace --test system -- "$@"
}

tests/system.sh --install
step "Debian's packages for a release" install_debian "${debian[@]}"
step "PyPI's packages for a release" once pypi-release install_pypi podman-compose
step "object stores" once conda-stores install_conda \
    minio=minio-server=2025.01.20.14.49.07 weed=seaweedfs=4.18

if [[ -z ${TEST_BINARIES:-} ]]; then
    step "release build" cargo build --locked --release --bins --target-dir target
    export TEST_BINARIES=$PWD/target/release
fi

if (($#)); then
    step "ignored system tests" system_tests --ignored "$@"
    exit
fi

step "outside suite" outside_tests
TEST_IO=portable step "outside suite on the portable back end" outside_tests
TEST_HTTP=2 step "outside suite over HTTP/2" outside_tests
step "ignored tests" cargo test --workspace --tests -- --ignored
step "ignored system tests" system_tests --ignored --skip hosts::whole_suite::
ROUNDS=${ROUNDS:-334} step "many power cuts" system_tests a_lost_cache --show-output
step "outside suite on Linux 6.1" system_tests --ignored hosts::whole_suite::
echo "passed in $(minutes "$SECONDS")"
