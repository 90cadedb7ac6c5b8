//! The command line and its help.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, Subcommand, ValueEnum};
use xtr_model::EidAddress;

/// Makes this machine an edge or border node of a LISP/VXLAN fabric.
#[derive(Parser)]
#[command(
    name = "xtr",
    version,
    after_help = "Examples:
  sudo xtr demo                    see a small fabric work, in namespaces
  xtr check -c edge.toml           validate a configuration
  sudo xtr run -c edge.toml        run a node
  sudo xtr show status -c edge.toml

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
    /// Run a Map-Server and Map-Resolver
    #[command(after_help = "Example:\n  xtr map-server -c map-server.toml")]
    MapServer(ConfigFile),
    /// Validate a node's or a Map-Server's file, and change nothing
    #[command(after_help = "Example:\n  xtr check -c edge.toml")]
    Check(ConfigFile),
    /// Show the state of a running node
    #[command(after_help = "Examples:
  sudo xtr show map-cache -c edge.toml
  sudo xtr show counters --json | jq .drops")]
    Show(Show),
    /// Ask a Map-Resolver where an endpoint is
    #[command(after_help = "Examples:
  xtr lig 10.2.0.10 --iid 100 --resolver 198.51.100.100
  xtr lig 02:00:00:00:00:0b --iid 8010 --resolver 198.51.100.100 --json")]
    Lig(Lig),
    /// Build a small fabric in network namespaces, send traffic through it, and remove it
    #[command(after_help = "Examples:
  sudo xtr demo
  sudo xtr demo --keep     leave it running to explore
  sudo xtr demo --clean    remove what --keep left")]
    Demo(Demo),
}

#[derive(clap::Args)]
pub struct ConfigFile {
    /// The configuration file
    #[arg(short, long, value_name = "FILE", default_value = "/etc/xtr/xtr.toml")]
    pub config: PathBuf,
}

/// One of a node's two processes.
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
    #[arg(ignore_case = true)]
    pub view: ShowView,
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
    /// Group policy rules and their hits
    Policy,
}

#[derive(clap::Args)]
pub struct Lig {
    /// An IP address, a prefix or a MAC address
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
