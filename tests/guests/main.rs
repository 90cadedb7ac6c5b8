//! Tests of the real `xtr` binary on Debian's kernels and NIC drivers, in QEMU. They need root and
//! what `scripts/fetch-guests` gets. Those that are not ignored use only the newest kernel.

#[allow(dead_code, unused_imports, reason = "the end-to-end tests use the rest")]
#[path = "../support/mod.rs"]
mod support;

#[allow(dead_code, unused_imports)]
mod scene;

mod matrix;
