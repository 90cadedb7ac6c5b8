//! The options of `xtr trace` and `xtr capture`.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use xtr_model::MacAddr;
use xtr_model::config::PolicyRule;
use xtr_model::observation::PacketFilter;

use super::{ConfigFile, seconds};

#[derive(clap::Args)]
pub struct Trace {
    /// The source address; with --live, an address or prefix to filter by
    #[arg(value_parser = prefix, required_unless_present = "live")]
    pub from: Option<IpNet>,
    /// The destination address; with --live, an address or prefix to filter by
    #[arg(value_parser = prefix, required_unless_present = "live")]
    pub to: Option<IpNet>,
    /// Trace real packets as they pass, instead of a made-up one
    #[arg(long)]
    pub live: bool,
    #[command(flatten)]
    pub selection: Selection,
    #[command(flatten)]
    pub made_up: MadeUp,
    #[command(flatten)]
    pub limits: Limits,
    #[command(flatten)]
    pub file: ConfigFile,
    /// Print each trace as one line of JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(clap::Args)]
#[group(conflicts_with = "live")]
#[command(next_help_heading = "The made-up packet")]
pub struct MadeUp {
    /// Its VLAN on --interface
    #[arg(long, value_name = "N", requires = "interface")]
    pub vlan: Option<u16>,
    /// It arrives in a tunnel from this RLOC
    #[arg(long, value_name = "ADDR", conflicts_with = "interface")]
    pub peer: Option<IpAddr>,
    /// The group tag in that tunnel
    #[arg(long, value_name = "N", requires = "peer")]
    pub sgt: Option<u16>,
    /// Its instance, where the addresses do not tell
    #[arg(long, value_name = "N", conflicts_with = "interface")]
    pub iid: Option<u32>,
    /// Its destination MAC, on a bridged segment
    #[arg(long, value_name = "MAC")]
    pub to_mac: Option<MacAddr>,
    /// Its source port, which has a say in the locator [default: 49152]
    #[arg(long, value_name = "N")]
    pub source_port: Option<u16>,
    /// The length of its IP packet, which may not be fragmented [default: 100]
    #[arg(long, value_name = "BYTES")]
    pub size: Option<u16>,
    /// [default: 64]
    #[arg(long, value_name = "N")]
    pub ttl: Option<u8>,
}

#[derive(clap::Args)]
pub struct Capture {
    /// The pcapng file to write, or - for standard output
    #[arg(short, long, value_name = "FILE")]
    pub write: PathBuf,
    /// Only packets from this address or prefix
    #[arg(long, value_name = "PREFIX", value_parser = prefix)]
    pub from: Option<IpNet>,
    /// Only packets to this address or prefix
    #[arg(long, value_name = "PREFIX", value_parser = prefix)]
    pub to: Option<IpNet>,
    #[command(flatten)]
    pub selection: Selection,
    #[command(flatten)]
    pub limits: Limits,
    #[command(flatten)]
    pub file: ConfigFile,
}

#[derive(clap::Args)]
pub struct Selection {
    /// The interface that the packet is on
    #[arg(short, long, value_name = "NAME")]
    pub interface: Option<String>,
    /// Its protocol: icmp, tcp, udp, gre, esp, sctp or a number
    #[arg(long, value_parser = protocol)]
    pub protocol: Option<u8>,
    /// Its destination port; in a filter, either port
    #[arg(long, value_name = "N")]
    pub port: Option<u16>,
    /// Only real packets from or to this address or prefix, inside or outside a tunnel
    #[arg(long, value_name = "PREFIX", value_parser = prefix)]
    pub host: Option<IpNet>,
    /// Only real packets from or to this MAC
    #[arg(long)]
    pub mac: Option<MacAddr>,
    /// Only real packets that are dropped
    #[arg(long)]
    pub dropped: bool,
}

#[derive(clap::Args)]
pub struct Limits {
    /// Stop after this many real packets
    #[arg(short = 'n', long, value_name = "N")]
    pub count: Option<NonZeroUsize>,
    /// Stop after this long
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub duration: Option<Duration>,
}

impl Selection {
    pub fn filter(&self, from: Option<IpNet>, to: Option<IpNet>) -> PacketFilter {
        let &Self { protocol, port, host, mac, dropped, .. } = self;
        PacketFilter {
            interface: self.interface.clone(),
            host,
            from,
            to,
            mac,
            protocol,
            port,
            dropped,
        }
    }
}

fn prefix(text: &str) -> Result<IpNet, &'static str> {
    let prefix = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    prefix.map_err(|_| "give an IP address or a prefix")
}

fn protocol(text: &str) -> Result<u8, String> {
    let names = PolicyRule::PROTOCOL_NAMES.iter();
    let named = names.clone().find(|(name, _)| name.eq_ignore_ascii_case(text));
    named.map(|&(_, number)| number).or(text.parse().ok()).ok_or_else(|| {
        let names: Vec<_> = names.map(|&(name, _)| name).collect();
        format!("give {} or a number up to 255", names.join(", "))
    })
}
