//! The command line and its help.

mod observe;

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, Subcommand, ValueEnum};
use clap_complete::Shell;
use xtr_model::channel::Filter;
use xtr_model::{EidAddress, Iid, MacAddr};

pub use observe::{Capture, Limits, Trace};

/// A wrong command line that the parser cannot tell.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub &'static str);

impl Usage {
    /// What the parser exits with too.
    pub const EXIT_STATUS: u8 = 2;
}

/// Makes this machine an edge or border node of a LISP/VXLAN fabric.
#[derive(Parser)]
#[command(
    name = "xtr",
    version,
    after_help = "Examples:
  sudo xtr demo                    see a small fabric work, in namespaces
  xtr check -c edge.toml           validate a configuration
  sudo xtr doctor -c edge.toml     check this machine and the way to its peers
  sudo xtr run -c edge.toml        run a node
  sudo xtr show status -c edge.toml

Exit status:
  0      success, or a clean stop by SIGTERM or Ctrl-C
  1      a failure: a bad file, a silent node, a fault that doctor found
  2      a wrong command line
  128+N  signal N interrupted the demo

Logs go to standard error; RUST_LOG=debug shows more."
)]
pub struct Args {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a node: start the forwarder and the agent, and restart either if it ends
    #[command(after_help = "Example:\n  sudo xtr run -c edge.toml")]
    Run(ConfigFile),
    /// Run only the forwarder, which moves the packets
    #[command(after_help = "Example:\n  sudo xtr forward -c edge.toml")]
    Forward(Part),
    /// Run only the agent, which talks to the mapping system
    #[command(after_help = "Example:\n  sudo xtr agent -c edge.toml")]
    Agent(Part),
    /// Run only the Prometheus and health endpoint that [metrics] describes
    #[command(after_help = "Examples:
  sudo xtr metrics -c edge.toml
  curl http://127.0.0.1:9341/health")]
    Metrics(Part),
    /// Run a Map-Server and Map-Resolver
    #[command(after_help = "Example:\n  xtr map-server -c map-server.toml")]
    MapServer(ConfigFile),
    /// Validate a node's or a Map-Server's file, and change nothing
    #[command(after_help = "Example:\n  xtr check -c edge.toml")]
    Check(ConfigFile),
    /// Have a running node read its file again, and apply all of it or none
    #[command(after_help = "Example:\n  sudo xtr reload -c edge.toml")]
    Reload(ConfigFile),
    /// Show the state of a running node
    #[command(after_help = "Examples:
  sudo xtr show map-cache -c edge.toml
  sudo xtr show map-cache 10.2.0.0/16 --iid 100
  sudo xtr show neighbors --port eth1
  sudo xtr show counters --json | jq .drops")]
    Show(Show),
    /// Have a running node forget entries, or zero its counters
    #[command(after_help = "Examples:
  sudo xtr clear map-cache 10.2.0.10 --iid 100
  sudo xtr clear counters")]
    Clear(Clear),
    /// Give one host a group, whatever the file says, or take it back
    #[command(
        subcommand,
        after_help = "Examples:
  sudo xtr group set 02:00:00:00:00:0b quarantine
  sudo xtr group unset 10.1.0.10 --iid 100
  sudo xtr show groups

The group goes with the host's MAC, on any port of this node, and lasts through a restart."
    )]
    Group(Group),
    /// Say what happens to a packet from one address to another, step by step
    #[command(after_help = "Examples:
  sudo xtr trace 10.1.0.10 10.2.0.20 --port 443
  sudo xtr trace 10.2.0.20 10.1.0.10 --peer 198.51.100.2 --sgt 20
  sudo xtr trace --live --host 10.2.0.20 --count 5
  sudo xtr trace --live --dropped

A made-up packet is never sent, and changes nothing.")]
    Trace(Trace),
    /// Write packets as pcapng: as they arrive, as they leave, and as they are dropped
    #[command(after_help = "Examples:
  sudo xtr capture -w office.pcapng --host 10.1.0.10
  sudo xtr capture -w - --dropped | wireshark -k -i -

A dropped packet has its reason as a comment.")]
    Capture(Capture),
    /// Watch a running node's rates, drops, misses and locators
    #[command(after_help = "Examples:
  sudo xtr top -c edge.toml
  sudo xtr top --interval 0.2

Space pauses, and q quits.")]
    Top(Top),
    /// Check the machine and the way to the fabric, and print what fixes each finding
    #[command(after_help = "Examples:
  sudo xtr doctor -c edge.toml
  sudo xtr doctor --json | jq -r '.[].fix // empty'

It changes nothing. It exits 1 on a fault, but not on a warning.")]
    Doctor(Doctor),
    /// Ask a Map-Resolver where an endpoint is
    #[command(after_help = "Examples:
  xtr lig 10.2.0.10 --iid 100 --resolver 198.51.100.100
  xtr lig '10.1.0.10->232.1.1.1' --iid 100 --resolver 198.51.100.100
  xtr lig 02:00:00:00:00:0b --iid 8010 --resolver 198.51.100.100 --json")]
    Lig(Lig),
    /// Build a small fabric in network namespaces, send traffic through it, and remove it
    #[command(after_help = "Examples:
  sudo xtr demo
  sudo xtr demo --keep     leave it running to explore
  sudo xtr demo --clean    remove what --keep left")]
    Demo(Demo),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(xtr completions bash)")]
    Completions {
        /// The shell to write it for
        shell: Shell,
    },
    /// Write the man pages into a folder
    #[command(after_help = "Example:\n  sudo xtr man-pages /usr/local/share/man/man1")]
    ManPages {
        /// It is made if it is missing
        folder: PathBuf,
    },
}

#[derive(clap::Args)]
pub struct ConfigFile {
    /// The configuration file
    #[arg(short, long, value_name = "FILE", default_value = "/etc/xtr/xtr.toml")]
    pub config: PathBuf,
}

/// One of a node's processes.
#[derive(clap::Args)]
pub struct Part {
    #[command(flatten)]
    pub file: ConfigFile,
    /// Set by `xtr run`: stop when that process is gone
    #[arg(long, hide = true, value_name = "PID")]
    pub supervisor: Option<u32>,
    /// Set by `xtr run`: start from the copy of the configuration in this run directory
    #[arg(long, hide = true, value_name = "RUN_DIR")]
    pub resume: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Show {
    /// What to show
    #[arg(ignore_case = true)]
    pub view: ShowView,
    #[command(flatten)]
    pub filter: EidFilter,
    /// Also the candidates that lost, and why (map-cache)
    #[arg(long)]
    pub all: bool,
    /// Only rows that name this locator (map-cache, database, away, locators)
    #[arg(long, value_name = "ADDR")]
    pub rloc: Option<IpAddr>,
    /// Only rows of this interface (neighbors, ports, duplicates, loops, multicast)
    #[arg(long, value_name = "INTERFACE")]
    pub port: Option<String>,
    #[command(flatten)]
    pub file: ConfigFile,
    /// Print JSON instead of a table
    #[arg(long)]
    pub json: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum ShowView {
    /// Processes and interfaces; exits 0 only once the node forwards
    Status,
    /// Packets, drops by reason, and control messages
    Counters,
    /// Where remote endpoints are
    MapCache,
    /// Local endpoints and their registration
    Database,
    /// Hosts that moved to another node
    Away,
    /// Local hosts and underlay next hops
    Neighbors,
    /// Remote tunnel ends, and whether they answer
    Locators,
    /// Map-Servers and Map-Resolvers, and whether they answer
    Servers,
    /// Each interface's segments and traffic
    Ports,
    /// Each VRF and bridged segment, and its tunnel traffic
    Instances,
    /// Group policy rules and their hits
    Policy,
    /// Groups that `xtr group set` has given
    Groups,
    /// Addresses that two hosts use, with both places
    Duplicates,
    /// Ports that are blocked for a loop
    Loops,
    /// DHCP leases of local hosts
    Leases,
    /// Which ports want which multicast groups
    Multicast,
}

#[derive(clap::Args)]
pub struct EidFilter {
    /// Only entries that hold this address, prefix or MAC, or lie inside it
    eid: Option<EidAddress>,
    /// Only entries of this instance
    #[arg(long, value_name = "N")]
    iid: Option<u32>,
}

impl EidFilter {
    pub fn for_view(&self, has_eids: bool) -> Result<Filter, Usage> {
        let filter = Filter { iid: self.iid.map(Iid), eid: self.eid };
        if !has_eids && filter != Filter::default() {
            return Err(Usage(
                "an EID and --iid are for map-cache, database, away and neighbors, and for duplicates, leases, groups and multicast",
            ));
        }
        Ok(filter)
    }
}

#[derive(clap::Args)]
pub struct Clear {
    /// What to clear
    #[arg(ignore_case = true)]
    pub view: ClearView,
    #[command(flatten)]
    pub filter: EidFilter,
    #[command(flatten)]
    pub file: ConfigFile,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum ClearView {
    /// Resolved and learned mappings; the next packet asks again
    MapCache,
    /// Local hosts; each comes back with its next packet
    Neighbors,
    /// Hosts that moved to another node
    Away,
    /// Packet, drop, policy and control counters
    Counters,
    /// Holds on duplicate addresses; a conflict that goes on is found again
    Duplicates,
    /// Blocks on ports; a loop that goes on is found again
    Loops,
    /// DHCP leases; under `source-guard` their hosts must ask again
    Leases,
    /// Groups that `xtr group set` has given
    Groups,
}

#[derive(Subcommand)]
pub enum Group {
    /// Put a host in a group
    #[command(after_help = "Example:\n  sudo xtr group set 02:00:00:00:00:0b 20")]
    Set {
        #[command(flatten)]
        host: GroupHost,
        /// A tag up to 65535, or the name of a [[policy.group]]
        group: String,
    },
    /// Give a host the file's group again
    #[command(after_help = "Example:\n  sudo xtr group unset 02:00:00:00:00:0b")]
    Unset(GroupHost),
}

#[derive(clap::Args)]
pub struct GroupHost {
    /// Its MAC, or an address that it has on this node now
    #[arg(value_parser = host)]
    pub host: Host,
    /// The instance of that address, if several have it
    #[arg(long, value_name = "N")]
    pub iid: Option<u32>,
    #[command(flatten)]
    pub file: ConfigFile,
}

#[derive(Clone, Copy)]
pub enum Host {
    Mac(MacAddr),
    Address(IpAddr),
}

fn host(text: &str) -> Result<Host, &'static str> {
    let host = text.parse().map(Host::Mac).or_else(|_| text.parse().map(Host::Address));
    host.map_err(|_| "give a MAC or an IP address")
}

#[derive(clap::Args)]
pub struct Top {
    #[command(flatten)]
    pub file: ConfigFile,
    /// The time between updates
    #[arg(short, long, value_name = "SECONDS", default_value = "1", value_parser = seconds)]
    pub interval: Duration,
}

#[derive(clap::Args)]
pub struct Doctor {
    #[command(flatten)]
    pub file: ConfigFile,
    /// Print JSON instead of a table
    #[arg(long)]
    pub json: bool,
}

#[derive(clap::Args)]
pub struct Lig {
    /// An IP address, a prefix, a MAC address, or a flow or group as SOURCE->DESTINATION
    pub eid: EidAddress,
    /// The instance to look in
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub iid: u32,
    /// The Map-Resolver's IP address
    #[arg(long, value_name = "ADDR")]
    pub resolver: IpAddr,
    /// How long to wait for an answer
    #[arg(long, value_name = "SECONDS", default_value = "3", value_parser = seconds)]
    pub timeout: Duration,
    /// Print JSON instead of a table
    #[arg(long)]
    pub json: bool,
}

#[derive(clap::Args)]
pub struct Demo {
    /// Leave the fabric running, and print how to explore it
    #[arg(long)]
    pub keep: bool,
    /// Remove a fabric that was left running
    #[arg(long, conflicts_with = "keep")]
    pub clean: bool,
    /// What the namespaces' names start with
    #[arg(long, default_value = Demo::DEFAULT_NAME)]
    pub name: String,
}

impl Demo {
    pub const DEFAULT_NAME: &str = "xtr-demo";
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.001..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number of seconds from 0.001 to 3600")
}
