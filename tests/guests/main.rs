//! Tests of the real `xtr` binary on Debian's kernels and NIC drivers, in QEMU. They need root and
//! what `scripts/fetch-guests` gets. Those that are not ignored use only the newest kernel, and
//! `scripts/test-guests` runs them all.

#[allow(dead_code, unused_imports, reason = "the end-to-end tests use the rest")]
#[path = "../support/mod.rs"]
mod support;

mod scene;

mod bonds;
mod matrix;
mod old_kernels;
mod restarts;
mod stacked;
mod zero_copy;
