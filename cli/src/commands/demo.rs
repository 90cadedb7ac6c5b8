//! `xtr demo`: the fabric of `examples/`, in network namespaces.

use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::unistd::geteuid;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use xtr_lab::{Lab, MapServer, Namespace, Node, Switch, Transfer, tcp_transfer, wait_for};
use xtr_model::channel::{Filter, View};
use xtr_model::views::{DatabaseRow, RegistrationState};

use super::show::InUse;
use crate::args::Demo;
use crate::node::RunningNode;
use crate::output::{listed, print, whole_table};

const MAP_SERVER_CONFIG: &str = include_str!("../../../examples/map-server.toml");
const MAP_SERVER: &str = "198.51.100.100";
const UNDERLAY_MTU: u32 = 1600;
const TIMEOUT: Duration = Duration::from_secs(15);
const TCP_TIME: Duration = Duration::from_secs(2);
const TCP_CHUNK: u64 = 50_000_000;

struct SitePlan {
    letter: char,
    config: &'static str,
    rloc: &'static str,
    host: &'static str,
    gateway: &'static str,
}

const A: SitePlan = SitePlan {
    letter: 'a',
    config: include_str!("../../../examples/edge-a.toml"),
    rloc: "198.51.100.1",
    host: "10.1.0.10",
    gateway: "10.1.0.1",
};
const B: SitePlan = SitePlan {
    letter: 'b',
    config: include_str!("../../../examples/edge-b.toml"),
    rloc: "198.51.100.2",
    host: "10.2.0.10",
    gateway: "10.2.0.1",
};

pub fn run(options: &Demo) -> Result<ExitCode> {
    let program = std::env::current_exe().context("cannot find this program's file")?;
    let (xtr, name) = (program.display(), &options.name);
    ensure!(
        geteuid().is_root(),
        "the demo makes network namespaces, which needs root\n  fix: sudo {xtr} demo"
    );
    let naming = if name == Demo::DEFAULT_NAME { String::new() } else { format!(" --name {name}") };
    let clean = format!("sudo {xtr} demo --clean{naming}");
    if options.clean {
        let existed = Lab::exists(name);
        Lab::remove(name)?;
        print(if existed { "The demo is removed." } else { "There is no demo to remove." })?;
        return Ok(ExitCode::SUCCESS);
    }
    ensure!(!Lab::exists(name), "an earlier demo is still there\n  fix: {clean}");

    let narrator = Narrator::new()?;
    let lab = Lab::named(name)?;
    let fabric = match Fabric::demonstrate(&lab, &program, &narrator) {
        Ok(fabric) => fabric,
        Err(error) => {
            let status = narrator.interruption().ok_or(error)?;
            drop(lab);
            print("\nInterrupted. The demo is removed.")?;
            return Ok(status);
        }
    };
    if options.keep {
        lab.keep();
        print(fabric.how_to_explore(&program, &clean))?;
    } else {
        drop(fabric);
        Lab::remove(name)?;
        print("The demo is removed. Add --keep to explore it.")?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Prints the story, and breaks it off once a signal has come, so that the lab is dropped.
struct Narrator {
    signal: Arc<AtomicUsize>,
}

impl Narrator {
    fn new() -> Result<Self> {
        let caught = Arc::new(AtomicUsize::new(0));
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            signal_hook::flag::register_usize(signal, caught.clone(), signal as usize)?;
        }
        Ok(Self { signal: caught })
    }

    /// The exit status that a shell gives to a command which the signal ended.
    fn interruption(&self) -> Option<ExitCode> {
        let signal = self.signal.load(Ordering::Relaxed);
        (signal != 0).then(|| ExitCode::from(128 + signal as u8))
    }

    fn go_on(&self) -> Result<()> {
        ensure!(self.interruption().is_none(), "interrupted");
        Ok(())
    }

    fn say(&self, topic: &str, text: &str) -> Result<()> {
        self.go_on()?;
        print(format_args!("{topic:12}{}", text.replace('\n', &format!("\n{:12}", ""))))
    }
}

struct Fabric {
    a: Site,
    b: Site,
    _map_server: MapServer,
}

impl Fabric {
    fn demonstrate(lab: &Lab, program: &Path, narrator: &Narrator) -> Result<Self> {
        let picture = format!(
            "host-a ------ edge-a ====== VXLAN-GBP ====== edge-b ------ host-b\n\
             {:14}{:18}|            {:14}{}\n{:20}Map-Server {MAP_SERVER}",
            A.host, A.rloc, B.rloc, B.host, ""
        );
        narrator.say("Fabric", &picture)?;
        let underlay = lab.switch("underlay")?;
        let server = attach(lab, &underlay, "map-server", MAP_SERVER)?;
        let fabric = Self {
            _map_server: MapServer::start(program, &server, MAP_SERVER_CONFIG)?,
            a: Site::start(lab, &underlay, program, &A)?,
            b: Site::start(lab, &underlay, program, &B)?,
        };
        let (a, b) = (&fabric.a, &fabric.b);
        narrator.say("Forwarding", &a.describe_forwarding()?)?;
        narrator.say("Registered", &[a.register(narrator)?, b.register(narrator)?].join("\n"))?;
        let first = ping(&a.host, B.host)?;
        let second = ping(&a.host, B.host)?;
        let pings = format!("host-a to host-b in {first} ms, lookups included; then {second} ms");
        narrator.say("First ping", &pings)?;
        let mappings = a
            .views
            .map_cache(Filter::default(), false)?
            .map(|row| row.map(InUse::from))
            .collect::<Result<_>>()?;
        narrator.say("Map-cache", &whole_table(mappings))?;
        narrator.say("TCP", &fabric.measure_tcp(narrator)?)?;
        Ok(fabric)
    }

    fn measure_tcp(&self, narrator: &Narrator) -> Result<String> {
        let mut total = Transfer { bytes: 0, elapsed: Duration::ZERO };
        while total.elapsed < TCP_TIME {
            narrator.go_on()?;
            let part = tcp_transfer(&self.a.host, &self.b.host, B.host, TCP_CHUNK, 4 * TIMEOUT)?;
            total.bytes += part.bytes;
            total.elapsed += part.elapsed;
        }
        let (rate, megabytes) = (total.gigabits_per_second(), total.bytes / 1_000_000);
        Ok(format!("{rate:.2} Gbit/s from host-a to host-b; all {megabytes} MB arrived intact"))
    }

    fn how_to_explore(&self, program: &Path, clean: &str) -> String {
        let (xtr, config) = (program.display(), self.a.node.config_path().display());
        let (host, edge) = (self.a.host.name(), self.a.node.namespace().name());
        format!(
            "\nThe fabric is still running. Try:\n  \
             sudo ip netns exec {host} ping -c 3 {far}\n  \
             sudo {xtr} show status -c {config}\n  \
             sudo {xtr} show counters -c {config}\n  \
             sudo ip netns exec {edge} {xtr} lig {far} --iid 100 --resolver {MAP_SERVER}\n\
             The logs are beside the configuration. To remove it all:\n  {clean}",
            far = B.host
        )
    }
}

struct Site {
    plan: &'static SitePlan,
    node: Node,
    views: RunningNode,
    host: Namespace,
}

impl Site {
    fn start(lab: &Lab, underlay: &Switch, xtr: &Path, plan: &'static SitePlan) -> Result<Self> {
        let edge = attach(lab, underlay, &format!("edge-{}", plan.letter), plan.rloc)?;
        let (name, address) = (format!("host-{}", plan.letter), format!("{}/24", plan.host));
        let host = lab.host(&name, &edge, "eth1", &[&address], &[plan.gateway])?;
        let node = Node::start(xtr, &edge, plan.config)?;
        Ok(Self { plan, views: RunningNode::new(node.run_dir()), node, host })
    }

    fn describe_forwarding(&self) -> Result<String> {
        let interfaces = self.views.status()?.forwarder.interfaces.into_iter().map(|interface| {
            let copying = if interface.zero_copy { "zero-copy" } else { "copy" };
            format!("{} ({} XDP, {copying} mode)", interface.name, interface.xdp_mode)
        });
        Ok(format!("AF_XDP on {}", listed(interfaces)))
    }

    /// A node learns of a host when the host first sends something.
    fn register(&self, narrator: &Narrator) -> Result<String> {
        let SitePlan { letter, host, gateway, .. } = self.plan;
        ping(&self.host, gateway)?;
        let address = host.parse().map_err(anyhow::Error::msg)?;
        let row = wait_for(&format!("edge-{letter} to register {host}"), TIMEOUT, || {
            narrator.go_on()?;
            let mut rows =
                self.views.agent.rows::<DatabaseRow>(View::Database).into_iter().flatten();
            let registered = RegistrationState::Registered;
            Ok(rows.find(|row| row.eid.address == address && row.state == registered))
        })?;
        let (eid, rlocs) = (row.eid.address, listed(row.rlocs));
        Ok(format!("{eid} at {rlocs}, once host-{letter} pinged its gateway"))
    }
}

fn attach(lab: &Lab, underlay: &Switch, name: &str, address: &str) -> Result<Namespace> {
    let namespace = lab.namespace(name)?;
    underlay.connect(namespace.end("eth0").mtu(UNDERLAY_MTU))?;
    namespace.add_address("eth0", &format!("{address}/24"))?;
    Ok(namespace)
}

/// Sends one echo request, and returns the milliseconds that `ping` reports.
fn ping(from: &Namespace, address: &str) -> Result<String> {
    let report = from.run(&format!("env LC_ALL=C ping -n -c 1 -W 5 {address}"))?;
    let time = report.split_whitespace().find_map(|word| word.strip_prefix("time="));
    Ok(time.with_context(|| format!("ping reported no time: {report}"))?.to_owned())
}
