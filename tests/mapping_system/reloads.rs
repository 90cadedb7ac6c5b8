//! An agent run by itself, as under systemd: without privileges, and told to reload by a signal.

use std::fs;

use nix::sys::signal::Signal;
use xtr_lab::Node;

use super::*;
use crate::support::PATIENCE;

const NOBODY: u32 = 65_534;

#[test]
fn an_unprivileged_agent_resolves_reloads_on_sighup_and_survives_a_bad_file() {
    let fabric = Fabric::with_map_server(Family::V4);
    let b = Site::start(&fabric, 2, 2, &(fabric.server() + &routed_site("lisp", 2)));
    let machine = fabric.attach(1);
    let host = fabric.host(&machine, "eth1", 1, 10);
    let file = machine.config(&(fabric.server() + &routed_site("lisp", 1)));
    let mut edge =
        Edge(Node::configure(XTR, &machine, &format!("user = 'nobody'\n{file}")).unwrap());
    edge.launch("forward").unwrap();
    std::os::unix::fs::chown(fabric.lab.dir(), Some(NOBODY), None).unwrap();
    let mut agent = edge.spawn("agent").unwrap();
    edge.wait_for_agent();
    let status = fs::read_to_string(format!("/proc/{}/status", agent.pid())).unwrap();
    assert!(
        status.contains(&format!("Uid:\t{NOBODY}")) && status.contains("CapEff:\t0000000000000000")
    );
    edge.admit(100, &host);
    b.edge.admit(100, &b.host);
    host.assert_reaches(&b.host);
    assert_eq!(edge.number("status", "/agent/resolution/count"), 2);

    edit(&edge, "encap = 'lisp'", "encap = 'lisp'\npriority = 700");
    agent.signal(Signal::SIGHUP).unwrap();
    agent.wait_for_log("the old configuration stays", PATIENCE).unwrap();
    edit(&edge, "priority = 700", "priority = 7");
    agent.signal(Signal::SIGHUP).unwrap();
    eventually("the peer to have the new priority", || {
        let priority =
            |eid| b.edge.row("map-cache", 100, eid).map(|row| row["locators"][0]["priority"] == 7);
        host.addresses().map(priority) == [Some(true); 2]
    });
    assert_eq!(edge.rows("map-cache").len(), 2);

    let shown = edge.xtr("show map-cache 10.0.0.0/8").unwrap();
    assert!(shown.contains(&b.host.v4) && !shown.contains(&b.host.v6), "{shown}");
    edge.xtr("clear map-cache 10.0.0.0/8").unwrap();
    assert_eq!(
        b.host.addresses().map(|eid| edge.row("map-cache", 100, eid).is_some()),
        [false, true]
    );
    host.assert_reaches(&b.host);

    let identity = || fs::read_to_string(edge.run_dir().join("xtr-id")).unwrap();
    let before = identity();
    assert!(agent.stop().unwrap().success());
    let _again = edge.spawn("agent").unwrap();
    edge.wait_for_agent();
    assert_eq!(identity(), before);
}
