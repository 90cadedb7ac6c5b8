//! Misses resolved a second by the real agent and Map-Server. This side plays the forwarder.

use std::collections::HashMap;
use std::fs;
use std::net::UdpSocket;
use std::os::unix::net::UnixListener;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use xtr_lab::{Lab, MapServer, Namespace, Node, veth, wait_for};
use xtr_lisp::{encode_eid, rloc_locator};
use xtr_model::channel::{Command, Event, Open, VERSION, forwarder_socket};
use xtr_model::{Eid, Iid, Locator};
use xtr_wire::control::{self, Action, Authentication, MacAfi, MapRegister, Message, Record};

use crate::channel::{Channel, TIMEOUT, lines};
use crate::cpu::on_core;
use crate::interrupt;
use crate::population::{Population, rloc};
use crate::report::{Outcome, Target};
use crate::settings::Settings;
use crate::traffic::plan::{NEXT_HOP as SERVER, RLOC, VNI};

const KEY: &str = "bench";
/// Misses are reported this many at a time, with at most two such bursts unanswered.
const BURST: usize = 128;
const RECORDS_A_MESSAGE: usize = 25;

pub fn run(settings: &Settings) -> Result<Outcome> {
    let (rounds, count) = settings.effort.pick((1, 2_000), (3, 100_000), (7, 500_000));
    let prefixes = Population::Ipv4Hosts.prefixes(count);
    let eids: Vec<_> = prefixes.into_iter().map(|prefix| Eid::prefix(Iid(VNI), prefix)).collect();

    let lab = Lab::new()?;
    let (node, server) = (lab.namespace("node")?, lab.namespace("server")?);
    veth(node.end("underlay"), server.end("eth0"))?;
    node.add_address("underlay", &format!("{RLOC}/24"))?;
    server.add_address("eth0", &format!("{SERVER}/24"))?;
    let config = format!(
        "reply-rate = 1000000\nlisten = [\"{SERVER}\"]\nregistration-timeout = 3600\n[[site]]\nname = \"bench\"\n\
         key = \"{KEY}\"\neids = [{{ iid = {VNI}, prefix = \"0.0.0.0/0\" }}]"
    );
    let _server =
        on_core(settings.cores.tester, || MapServer::start(&settings.xtr, &server, &config))?;
    node.enter(|| register(&eids)).context("loading the Map-Server")?;

    let mut outcome = Outcome::default();
    for _ in 0..rounds {
        let rate = on_core(settings.cores.tester, || fresh_agent_rate(settings, &node, &eids))?;
        outcome.record(
            "The agent",
            &format!("{count} distinct hosts"),
            "resolved",
            "a second",
            rate,
        );
    }
    let rate = outcome.rows[0].median();
    outcome.targets.push(Target::at_least("misses resolved a second", rate, 20_000.0));
    Ok(outcome)
}

fn register(eids: &[Eid]) -> Result<()> {
    let socket = UdpSocket::bind((RLOC, control::PORT))?;
    socket.connect((SERVER, control::PORT))?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    let record = |(number, &eid)| Record {
        eid: encode_eid(eid, MacAfi::default()),
        ttl_minutes: 1440,
        action: Action::NONE,
        authoritative: true,
        version: 0,
        locators: vec![rloc_locator(rloc(number))],
    };
    let mut records = eids.iter().enumerate().map(record).peekable();
    let (mut nonce, mut answer) = (0, [0; 2048]);
    while records.peek().is_some() {
        interrupt::check()?;
        nonce += 1;
        let records: Vec<_> = records.by_ref().take(RECORDS_A_MESSAGE).collect();
        let sent = records.len();
        let register = MapRegister {
            proxy_reply: true,
            want_notify: true,
            nonce,
            authentication: Authentication::HMAC_SHA_256,
            records,
            ..MapRegister::default()
        };
        socket.send(&Message::Register(register).to_signed_bytes(KEY.as_bytes()))?;
        let length = socket.recv(&mut answer).context("no Map-Notify came")?;
        match Message::parse(&answer[..length])? {
            Message::Notify(notify) if notify.records.len() == sent => {}
            other => bail!("{sent} records were answered with {other:?}"),
        }
    }
    Ok(())
}

fn fresh_agent_rate(settings: &Settings, namespace: &Namespace, eids: &[Eid]) -> Result<f64> {
    let config = format!(
        "[underlay]\ninterfaces = [\"underlay\"]\n[mapping]\nresolvers = [\"{SERVER}\"]\n\
         request-rate = 1000000\n[[vrf]]\nname = \"bench\"\niid = {VNI}"
    );
    let node = Node::configure(&settings.xtr, namespace, &config)?;
    fs::create_dir_all(node.run_dir())?;
    let path = forwarder_socket(node.run_dir());
    let listener = UnixListener::bind(&path)?;
    listener.set_nonblocking(true)?;
    let mut agent = on_core(settings.cores.contender, || node.spawn("agent"))?;
    let (stream, _) = wait_for("the agent to connect", TIMEOUT, || {
        agent.check_running().map(|()| listener.accept().ok())
    })?;
    fs::remove_file(path)?;

    let mut channel = Channel::new(stream)?;
    let open: Open = channel.receive()?;
    ensure!(open == Open::Hello { version: VERSION }, "the agent opened with {open:?}");
    let rlocs = vec![RLOC.into()];
    channel.send(&lines([
        Event::Hello { version: VERSION },
        Event::Rlocs { rlocs },
        Event::Synced,
    ]))?;
    resolve(&mut channel, eids).with_context(|| format!("the agent's log:\n{}", agent.log()))
}

/// A miss is resolved when the agent installs the locator that was registered for it.
fn resolve(channel: &mut Channel, eids: &[Eid]) -> Result<f64> {
    let misses = |burst: &[Eid]| lines(burst.iter().map(|&eid| Event::Miss { eid, source: None }));
    let bursts: Vec<_> = eids.chunks(BURST).map(misses).collect();
    let mut unresolved: HashMap<_, _> = eids.iter().zip((0..).map(rloc)).collect();
    let mut bursts_sent = 0;
    let start = Instant::now();
    while !unresolved.is_empty() {
        let resolved = eids.len() - unresolved.len();
        if bursts_sent < bursts.len() && bursts_sent * BURST <= resolved + BURST {
            channel.send(&bursts[bursts_sent])?;
            bursts_sent += 1;
        } else if let Command::Install(mapping) = channel.receive()?
            && let Some(rloc) = unresolved.remove(&mapping.eid)
        {
            ensure!(mapping.locators == [Locator::new(rloc)], "wanted {rloc}, got {mapping:?}");
        }
    }
    Ok(eids.len() as f64 / start.elapsed().as_secs_f64())
}
