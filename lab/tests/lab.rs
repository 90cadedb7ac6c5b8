//! The lab against the real kernel.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use xtr_lab::{Lab, tcp_transfer};

const TIMEOUT: Duration = Duration::from_secs(20);

fn skipped() -> bool {
    let skip = !nix::unistd::geteuid().is_root() && std::env::var_os("CI").is_none();
    if skip {
        eprintln!("skipped: needs root");
    }
    skip
}

#[test]
fn hosts_talk_across_two_routers_and_a_switch() -> Result<()> {
    if skipped() {
        return Ok(());
    }
    let lab = Lab::new()?;
    let switch = lab.switch("core")?;
    let site = |n: u8, other: u8| {
        let router = lab.namespace(&format!("router{n}"))?;
        router.enable_forwarding()?;
        switch
            .connect(router.end("wan").mtu(1600).queues(2).mac(format!("02:00:00:00:00:0{n}")))?;
        router.add_address("wan", &format!("2001:db8::{n}/64"))?;
        router.add_route(&format!("2001:db8:{other}::/64"), &format!("2001:db8::{other}"))?;
        let (address, gateway) = (format!("2001:db8:{n}::2/64"), format!("2001:db8:{n}::1"));
        let host = lab.host(&format!("host{n}"), &router, "lan", &[&address], &[&gateway])?;
        router.add_address("lan", &format!("{gateway}/64"))?;
        anyhow::Ok((router, host))
    };
    let ((router, a), (_, b)) = (site(1, 2)?, site(2, 1)?);
    let wan = router.link("wan")?;
    assert_eq!((&wan["mtu"], &wan["num_rx_queues"]), (&1600.into(), &2.into()));
    assert_eq!(router.mac("wan")?, "02:00:00:00:00:01");
    assert_eq!(tcp_transfer(&a, &b, "2001:db8:2::2", 5_000_000, TIMEOUT)?.bytes, 5_000_000);

    router.ip("link set wan down")?;
    assert!(tcp_transfer(&a, &b, "2001:db8:2::2", 1, Duration::from_millis(100)).is_err());
    Ok(())
}

#[test]
fn failures_show_what_the_command_printed() -> Result<()> {
    if skipped() {
        return Ok(());
    }
    let lab = Lab::new()?;
    let namespace = lab.namespace("a")?;
    let error = namespace.run("ip link show dev absent").unwrap_err().to_string();
    assert!(error.contains("\"absent\" does not exist"), "{error}");
    let mut process = namespace.spawn_args(["sh", "-c", "echo no luck; exit 3"])?;
    let error = process.wait_for_log("ready", TIMEOUT).unwrap_err().to_string();
    assert!(error.contains("exit status: 3") && error.contains("no luck"), "{error}");
    Ok(())
}

#[test]
fn a_kept_lab_runs_until_it_is_removed_and_a_dropped_one_is_gone() -> Result<()> {
    if skipped() {
        return Ok(());
    }
    let (kept, dropped) = (Lab::new()?, Lab::new()?);
    let mut process = kept.namespace("a")?.spawn_args(["sh", "-c", "echo up; exec sleep 60"])?;
    process.wait_for_log("up", TIMEOUT)?;
    dropped.namespace("a")?;
    let (dropped_name, name) = (dropped.name().to_owned(), kept.keep());
    let in_namespace = format!("/proc/{}/ns/net", process.pid());
    drop((dropped, process));
    assert!(!Lab::exists(&dropped_name));
    assert!(Lab::exists(&name) && Path::new(&in_namespace).exists());

    Lab::remove(&name)?;
    assert!(!Lab::exists(&name) && !Path::new(&in_namespace).exists());
    Ok(())
}
