//! Compiles the XDP program, which stable Rust cannot target.

use std::env;
use std::path::PathBuf;
use std::process::Command;

const SOURCE: &str = "src/steer.bpf.c";

fn main() {
    println!("cargo::rerun-if-changed={SOURCE}");
    println!("cargo::rerun-if-env-changed=CLANG");
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".to_owned());
    let object = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR")).join("steer.o");
    let big_endian = env::var("CARGO_CFG_TARGET_ENDIAN").is_ok_and(|endian| endian == "big");
    let status = Command::new(&clang)
        .args(["-target", if big_endian { "bpfeb" } else { "bpfel" }])
        .args(["-O2", "-Wall", "-Werror", "-nostdinc", "-c", SOURCE, "-o"])
        .arg(object)
        .status();
    match status {
        Ok(status) if status.success() => {}
        Ok(status) => println!("cargo::error={clang} could not compile {SOURCE}: {status}"),
        Err(error) => println!(
            "cargo::error=cannot run {clang} ({error}); install clang, or name one in CLANG"
        ),
    }
}
