# shellcheck shell=bash
# What the other scripts share. Source it.

# Debian leaves the sbin folders out of a user's PATH, and a fresh rustup is not on it yet.
PATH=$PATH:/usr/sbin:/sbin:${CARGO_HOME:-$HOME/.cargo}/bin

fail() {
    printf '%s: %s\n' "${0##*/}" "$*" >&2
    exit 1
}

is_root() {
    [ "$(id -u)" -eq 0 ]
}

need_sudo() {
    command -v sudo >/dev/null || fail "this step needs root; install sudo, or run it as root"
}

as_root() {
    if is_root; then
        "$@"
    else
        need_sudo
        sudo "$@"
    fi
}

need_cargo() {
    command -v cargo >/dev/null || fail "Rust is not installed; get it from https://rustup.rs"
}

# Readies this machine to build for arm64, and to run what it builds by the command in `emulator`.
use_arm() {
    need_cargo
    "$(dirname "${BASH_SOURCE[0]}")/install-packages" arm >&2
    arm=aarch64-unknown-linux-gnu
    [ -d "$(rustc --print sysroot)/lib/rustlib/$arm" ] || rustup target add $arm >&2
    emulator=(qemu-aarch64 -L /usr/aarch64-linux-gnu)
    export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
    export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER="${emulator[*]}"
}
