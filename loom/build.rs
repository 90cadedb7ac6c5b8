//! Sets `cfg(loom)` for this package alone. In `RUSTFLAGS` it would rebuild every dependency.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-cfg=loom");
}
