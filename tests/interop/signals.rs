//! Probes and Solicit-Map-Requests, to and from Open Overlay Router.

use xtr_wire::control::{MapRequest, Message};

use super::oor::{self, OorSite, Options, fabric_with_router, ping_until_answered};
use crate::support::config::{port, routed, routed_site, vrf};
use crate::support::{Datagram, Shell, Site, Tap, eventually};

/// The control messages that a machine has sent, without any ECM.
fn messages(wire: &mut Tap) -> Vec<Message> {
    let datagrams = wire.frames().iter().filter_map(|frame| Datagram::in_frame(frame));
    let control = datagrams.filter(|datagram| datagram.destination.port() == 4342);
    control
        .map(|datagram| match Message::parse(&datagram.payload).unwrap() {
            Message::Encapsulated(ecm) => Message::parse(&ecm.payload).unwrap(),
            bare => bare,
        })
        .collect()
}

fn requests(wire: &mut Tap, wanted: impl Fn(&MapRequest) -> bool) -> Vec<MapRequest> {
    let request =
        |message| if let Message::Request(request) = message { Some(request) } else { None };
    messages(wire).into_iter().filter_map(request).filter(wanted).collect()
}

/// OOR's Map-Server tells nobody of a change, so only the xTRs' own SMRs can.
#[test]
fn probes_are_answered_and_smrs_obeyed_in_both_directions() {
    let fabric = fabric_with_router();
    let _server = oor::server(&fabric);
    let theirs = OorSite::start(&fabric, 2, &Options { probe_seconds: 1, ..Options::default() });
    let config =
        oor::sha_1_server(&fabric) + &routed_site("lisp", 1) + "[probing]\ninterval-ms = 500\n";
    let ours = Site::start(&fabric, 1, 1, &config);
    ours.edge.admit(100, &ours.host);
    let (mut our_wire, mut their_wire) = (ours.machine.wire(), theirs.machine.wire());
    ping_until_answered(&theirs.host, &ours.host);

    eventually("OOR to answer our probes", || {
        let row = &ours.edge.view("locators")[0];
        row["rloc"] == *theirs.machine.rloc && row["state"] == "up" && row["rtt_ms"].is_number()
    });
    eventually("our answer to a probe of OOR's", || {
        let probes = requests(&mut their_wire, |request| request.probe);
        messages(&mut our_wire).iter().any(|message| {
            matches!(message, Message::Reply(reply)
                if reply.probe && probes.iter().any(|probe| probe.nonce == reply.nonce))
        })
    });
    eventually("OOR to accept the answer", || theirs.process.log().contains("Successfully probed"));

    // Our host turns up behind another node.
    let machine = fabric.attach(3);
    let host = fabric.host(&machine, "eth1", 1, 10);
    let new_node = machine.start(&config);
    ours.host.sh("ip link set eth0 down");
    new_node.admit(100, &host);
    ping_until_answered(&theirs.host, &host);
    eventually("our SMR, and OOR's request after it", || {
        theirs.host.attempt(&format!("ping -c 1 -W 0.2 {}", host.v4));
        !requests(&mut our_wire, |request| request.solicit).is_empty()
            && !requests(&mut their_wire, |request| request.solicited).is_empty()
    });

    // OOR gets another RLOC.
    let mut new_wire = machine.wire();
    let moved = fabric.rloc(22);
    theirs.machine.sysctl("net.ipv4.conf.eth0.promote_secondaries", "1").unwrap();
    theirs.machine.sh(&format!(
        "ip address add {moved}/24 dev eth0\nip address del {}/24 dev eth0",
        theirs.machine.rloc
    ));
    new_node.wait_until_cached(100, "10.2.0.0/24", &moved);
    eventually("OOR's SMR, and our request after it", || {
        !requests(&mut their_wire, |request| request.solicit).is_empty()
            && !requests(&mut new_wire, |request| request.solicited).is_empty()
    });
    ping_until_answered(&theirs.host, &host);
}

#[test]
fn oor_follows_a_change_that_our_map_server_announces() {
    let fabric = fabric_with_router();
    let _server = oor::built_in_server(&fabric);
    let theirs = OorSite::start(&fabric, 2, &Options::default());
    let border = |number, priority| {
        let (keys, subnet) =
            (format!("priority = {priority}\n"), "register = 'subnet'\n".to_owned());
        let config = [fabric.server(), vrf("lisp"), keys, routed(1), subnet, port("eth1", 1)];
        let site = Site::start(&fabric, number, 1, &config.concat());
        site.edge.wait_until_registered(100, "10.1.0.0/24");
        site
    };
    let backup = border(1, 2);
    ping_until_answered(&theirs.host, &backup.host);

    // The backup still has the subnet, and so sends no SMR of its own.
    let (mut wire, preferred) = (theirs.machine.wire(), border(3, 1));
    eventually("OOR to ask again", || !requests(&mut wire, |request| request.solicited).is_empty());
    ping_until_answered(&theirs.host, &preferred.host);
}
