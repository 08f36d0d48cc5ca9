# shellcheck shell=bash
# What .ci/run, tests/system.sh and tests/release.sh share: timed steps, and installing outside programs.
# They source it from the top of the checkout. All but Debian's packages goes under target/system.

tools=$PWD/target/system
export PATH=$tools/venv/bin:$tools/bin:$PATH:/usr/sbin:/sbin NODE_PATH=$tools/node_modules
# Tests spend more time waiting for disks and clients than on a core.
export RUST_TEST_THREADS=${RUST_TEST_THREADS:-$(($(nproc) + 2))}

fail() {
    echo "$0: $*" >&2
    exit 1
}

need_root() {
    ((EUID == 0)) || fail "this needs root, for Debian's packages and for loop mounts"
}

need_micromamba() {
    command -v micromamba >/dev/null ||
        fail "micromamba is not in PATH. Install it: the tests' proxies and object stores come from conda-forge"
}

minutes() {
    printf '%d:%02d' $(($1 / 60)) $(($1 % 60))
}

# step NAME COMMAND...: runs the command, and says how long it took.
step() {
    local began=$SECONDS
    echo "==> $1"
    "${@:2}"
    echo "<== $(minutes $((SECONDS - began))) $1"
}

# The tests over sockets, which TEST_IO and TEST_HTTP act on.
outside_tests() {
    cargo test --workspace --test server --test embedding -- "$@"
}

install_debian() {
    local package missing=()
    for package; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        -o DPkg::Lock::Timeout=600 "${missing[@]}" >/dev/null
}

# once NAME COMMAND...: runs the command, unless the last one that succeeded under that name was the same.
once() {
    local record=$tools/installed/$1
    shift
    [[ $(cat "$record" 2>/dev/null) != "$*" ]] || return 0
    mkdir -p "$tools/installed" "$tools/bin"
    "$@"
    echo "$*" >"$record"
}

install_pypi() {
    [[ -x $tools/venv/bin/pip ]] || python3 -m venv "$tools/venv"
    "$tools/venv/bin/python3" -m pip install --quiet --disable-pip-version-check "$@"
}

# install_conda PROGRAM=PACKAGE[=VERSION]...: only the programs come into PATH, and nothing that they depend on.
install_conda() {
    local pair prefix=$tools/conda/${1%%=*}
    rm -rf "$prefix"
    micromamba create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge "${@#*=}" >/dev/null
    for pair; do
        [[ -x $prefix/bin/${pair%%=*} ]] || fail "conda-forge's ${pair#*=} has no ${pair%%=*}"
        ln -sf "$prefix/bin/${pair%%=*}" "$tools/bin/"
    done
}
