//! `xtr-bench generate`: the tester on two interfaces of the user's choice.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use serde_json::json;
use xtr_model::MacAddr;

use super::{Direction, Job, Port, Size, Spread, Tester, Traffic};
use crate::cpu;
use crate::xsk::Tuning;

#[derive(Args, Debug)]
pub struct Options {
    /// The interface cabled to the node's tenant port
    #[arg(long, value_name = "INTERFACE")]
    host_port: String,
    /// The interface cabled to the node's underlay port
    #[arg(long, value_name = "INTERFACE")]
    fabric_port: String,
    /// The MAC address of the node's underlay port
    #[arg(long, value_name = "MAC")]
    node_mac: MacAddr,
    #[arg(long, default_value = "encap")]
    direction: Direction,
    #[arg(long, default_value = "64")]
    size: Size,
    #[arg(long, default_value = "routed")]
    job: Job,
    /// Packets a second [default: as many as possible]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    rate: Option<u64>,
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
    /// The CPU to spin on
    #[arg(long)]
    cpu: Option<usize>,
    #[command(flatten)]
    spread: Spread,
    #[command(flatten)]
    tuning: Tuning,
}

/// Prints the result as JSON.
pub fn run(options: &Options) -> Result<()> {
    let &Options { direction, size, job, spread, .. } = options;
    ensure!(options.host_port != options.fabric_port, "the two ports must be different interfaces");
    options.cpu.map(cpu::pin).transpose()?;
    let open = |interface: &str| Port::open(interface, receive_queues(interface)?, &options.tuning);
    let (host, fabric) = (open(&options.host_port)?, open(&options.fabric_port)?);
    let mut tester = Tester::new(host, fabric, options.node_mac);
    let mut run = tester.prepare(Traffic { direction, size, job, spread })?;
    let rate = options.rate.map_or(f64::INFINITY, |rate| rate as f64);
    let paced = run.paced(rate, Duration::from_secs(options.seconds.into()))?;
    let microseconds = |quantile| paced.latency.value_at_quantile(quantile) as f64 / 1e3;
    let result = json!({
        "packets": paced.totals,
        "offered_pps": paced.offered.round(),
        "delivered_pps": (paced.offered * (1.0 - paced.totals.loss())).round(),
        "loss_percent": 100.0 * paced.totals.loss(),
        "latency_us": {
            "p50": microseconds(0.5), "p99": microseconds(0.99), "p99.9": microseconds(0.999),
        },
    });
    println!("{result:#}");
    run.check_right()
}

fn receive_queues(interface: &str) -> Result<u32> {
    let queues = fs::read_dir(format!("/sys/class/net/{interface}/queues"))
        .with_context(|| format!("there is no interface {interface}"))?;
    let receives = |queue: &fs::DirEntry| queue.file_name().to_string_lossy().starts_with("rx-");
    Ok(queues.flatten().filter(receives).count() as u32)
}
