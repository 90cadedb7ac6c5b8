//! The agent, the Map-Server and `lig` over real sockets on loopback, with the test as forwarder.
//!
//! One test only: it ends by sending SIGTERM to its own process.

use std::io::{BufRead, BufReader, Write};
use std::net::IpAddr;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, raise};
use serde::de::DeserializeOwned;
use xtr_control_agent::lig;
use xtr_model::channel::{self, Command, Event, Open, Reply, VERSION, View};
use xtr_model::config::{Config, MapServerConfig};
use xtr_model::views::{AgentCounters, DatabaseRow, MapCacheRow, RegistrationState};
use xtr_model::{Eid, Iid, Locator, Mapping, NegativeAction};

const PATIENCE: Duration = Duration::from_secs(20);

struct Peer(BufReader<UnixStream>);

impl Peer {
    fn new(stream: UnixStream) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(stream))
    }

    fn send(&mut self, message: &impl serde::Serialize) {
        let mut line = Vec::new();
        channel::encode(message, &mut line);
        // In two parts, as a busy socket may deliver it.
        line.chunks(line.len() / 2 + 1).for_each(|part| self.0.get_mut().write_all(part).unwrap());
    }

    fn receive<T: DeserializeOwned>(&mut self) -> T {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        serde_json::from_str(&line).unwrap()
    }

    fn forwarder(listener: &UnixListener, rloc: IpAddr, local: Eid) -> Self {
        listener.set_nonblocking(true).unwrap();
        let mut peer = Self::new(wait_for(|| listener.accept().ok()).0);
        assert_eq!(peer.receive::<Open>(), Open::Hello { version: VERSION });
        peer.send(&Event::Hello { version: VERSION });
        peer.send(&Event::Rlocs { rlocs: vec![rloc] });
        peer.send(&Event::EidUp { eid: local, mac: None });
        peer.send(&Event::Synced);
        peer
    }
}

fn wait_for<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "timed out");
        sleep(Duration::from_millis(5));
    }
}

fn only_row<Row: DeserializeOwned>(run_dir: &Path, view: View) -> Option<Row> {
    let mut agent = Peer::new(UnixStream::connect(channel::agent_socket(run_dir)).unwrap());
    agent.send(&Open::Query { version: VERSION, view, filter: Default::default() });
    let Reply::Row(row) = agent.receive() else { return None };
    assert_eq!(agent.receive::<Reply<()>>(), Reply::End(1));
    Some(row)
}

#[test]
fn the_agent_registers_resolves_answers_reloads_and_stops() {
    // Addresses of this process alone, so that two runs do not meet on the control port.
    let [_, high, middle, low] = (std::process::id() << 2).to_be_bytes();
    let [server, rloc] = [1, 2].map(|last| IpAddr::from([127, high, middle, low | last]));
    let folder = tempfile::tempdir().unwrap();
    let run_dir = folder.path();
    let server_config = MapServerConfig::parse(&format!(
        r#"listen = ["{server}"]
           site = [{{ name = "a", key = "k", eids = [{{ iid = 100, prefix = "10.1.0.0/16" }}] }}]"#
    ));
    let config = Config::parse(&format!(
        r#"run-dir = {run_dir:?}
           underlay.interfaces = ["eth0"]
           mapping.server = [{{ address = "{server}", key = "k", proxy-reply = false }}]
           vrf = [{{ name = "red", iid = 100 }}]"#
    ))
    .unwrap();
    let eid = |text: &str| Eid { iid: Iid(100), address: text.parse().unwrap() };
    let (local, outside) = (eid("10.1.0.7"), eid("203.0.113.1"));

    let first_config = config.clone();
    let threads = [
        spawn(move || xtr_map_server::run(server_config.unwrap(), std::path::Path::new(""))),
        spawn(move || xtr_control_agent::run(first_config, std::path::Path::new(""))),
    ];
    let socket = channel::agent_socket(run_dir);
    wait_for(|| UnixStream::connect(&socket).ok());
    assert_eq!(socket.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert!(
        xtr_control_agent::run(config, std::path::Path::new(""))
            .unwrap_err()
            .to_string()
            .contains("another agent")
    );

    let listener = UnixListener::bind(channel::forwarder_socket(run_dir)).unwrap();
    let mut forwarder = Peer::forwarder(&listener, rloc, local);
    let database = || only_row::<DatabaseRow>(run_dir, View::Database);
    let row = wait_for(|| database().filter(|row| row.state == RegistrationState::Registered));
    assert_eq!((row.eid, row.confirmed_by), (local, vec![server]));

    let answer = lig(local, server, PATIENCE).unwrap();
    assert_eq!((answer.from, answer.records[0].authoritative), (rloc, true));
    assert_eq!(answer.records[0].mapping, Mapping::positive(local, vec![Locator::new(rloc)]));
    let silence = lig(outside, rloc, Duration::from_millis(50)).unwrap_err();
    assert!(silence.to_string().starts_with("no answer"), "{silence}");

    forwarder.send(&"not an event");
    forwarder.send(&Event::Miss { eid: outside, source: None });
    let negative = Mapping::negative(eid("128.0.0.0/1"), NegativeAction::NativeForward);
    assert_eq!(forwarder.receive::<Command>(), Command::Install(negative.clone()));
    assert_eq!(only_row::<MapCacheRow>(run_dir, View::MapCache).unwrap().mapping, negative);
    assert_eq!(only_row::<AgentCounters>(run_dir, View::Counters).unwrap()["ignored-event"], 1);

    drop(forwarder);
    let mut restarted = Peer::forwarder(&listener, rloc, local);
    assert_eq!(restarted.receive::<Command>(), Command::Install(negative));

    raise(Signal::SIGTERM).unwrap();
    threads.into_iter().for_each(|thread| thread.join().unwrap().unwrap());
    assert!(!socket.exists());
}
