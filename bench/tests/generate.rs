//! `generate` as a user runs it, through the null forwarder.

use std::time::Duration;

use anyhow::Result;
use xtr_lab::{Lab, veth};

const BENCH: &str = env!("CARGO_BIN_EXE_xtr-bench");

#[test]
fn a_set_rate_is_sent_and_checked_and_the_ports_are_left_clean() -> Result<()> {
    if !nix::unistd::geteuid().is_root() && std::env::var_os("CI").is_none() {
        eprintln!("skipped: needs root");
        return Ok(());
    }
    let lab = Lab::new()?;
    let (tester, node) = (lab.namespace("tester")?, lab.namespace("node")?);
    for port in ["a", "b"] {
        veth(tester.end(port).mtu(1600), node.end(port).mtu(1600))?;
    }
    let mut null = node.spawn_args([BENCH, "null", "a", "b"])?;
    null.wait_for_log("forwarding", Duration::from_secs(20))?;

    // Fewer packets than a ring holds, so that a busy machine cannot lose any.
    let arguments = "generate --host-port a --fabric-port b --node-mac 02:00:00:00:00:01 \
                     --job unchanged --direction decap --size imix --rate 1000 --seconds 1";
    let printed = tester.run_args([BENCH].into_iter().chain(arguments.split_whitespace()))?;
    let result: serde_json::Value = serde_json::from_str(&printed)?;
    let count = |name: &str| result["packets"][name].as_u64().expect(&printed);
    assert!((500..=1000).contains(&count("sent")), "{printed}");
    assert!((count("sent") / 2..=count("sent")).contains(&count("delivered")), "{printed}");
    assert_eq!((count("wrong"), count("misordered")), (0, 0));
    assert!(result["latency_us"]["p50"].as_f64() > Some(0.0), "{printed}");

    assert!(null.stop()?.success());
    for (namespace, port) in [(&tester, "a"), (&tester, "b"), (&node, "a"), (&node, "b")] {
        assert_eq!(namespace.link(port)?.get("xdp"), None, "{port} in {}", namespace.name());
    }
    Ok(())
}
