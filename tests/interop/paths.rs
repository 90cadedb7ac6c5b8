//! Explicit paths with Open Overlay Router, through `xtr map-server`.

use super::oor::{self, OorSite, Options, fabric_with_router, ping_until_answered};
use crate::support::config::{port, routed, routed_site, vrf};
use crate::support::{Host, Machine, Shell, Site, receive};

const RTR: u8 = 20;

/// OOR checks neither the port nor the instance of what it receives, so each hop is read here.
/// Returns the outer TTL on each.
#[track_caller]
fn follow(from: &Host, machines: [&Machine; 3], to: &Host) -> [u8; 2] {
    let mut wires = machines.map(Machine::wire);
    let listener = to.udp(&to.v4, 9);
    from.udp(&from.v4, 0).send_to(b"payload", (&*to.v4, 9)).unwrap();
    assert_eq!(receive(&listener).0, b"payload");
    [0, 1].map(|hop| {
        let outer = wires[hop].next_datagram("payload");
        assert_eq!(outer.destination.to_string(), format!("{}:4341", machines[hop + 1].rloc));
        assert_eq!((outer.payload[0] & 0x08, &outer.payload[4..7]), (0x08, &[0, 0, 100][..]));
        outer.ttl
    })
}

#[test]
fn oor_is_a_hop_in_our_path() {
    let fabric = fabric_with_router();
    let _server = oor::built_in_server(&fabric);
    let hop = fabric.attach(RTR);
    let mut rtr = oor::rtr(&fabric, &hop);
    // OOR answers probes only for EIDs of its own.
    let path = format!(
        "locators = [{{ path = [{{ address = '{}', probe = false }}, '{}'] }}]\n",
        hop.rloc,
        fabric.rloc(2)
    );
    let far = [fabric.server(), vrf("lisp"), path, routed(2), port("eth1", 2)].concat();
    let a = Site::start(&fabric, 1, 1, &(fabric.server() + &routed_site("lisp", 1)));
    let b = Site::start(&fabric, 2, 2, &far);
    [&a, &b].iter().for_each(|site| site.edge.admit(100, &site.host));

    ping_until_answered(&a.host, &b.host);
    // OOR carries the TTL over without lowering it.
    assert_eq!(follow(&a.host, [&a.machine, &hop, &b.machine], &b.host), [63, 63]);
    a.host.assert_tcp(&b.host, &b.host.v6, 200_000);
    rtr.check_running().unwrap();
}

#[test]
fn we_are_a_hop_between_two_oor_sites() {
    let fabric = fabric_with_router();
    let _server = oor::built_in_server(&fabric);
    let hop = fabric.attach(RTR);
    let rtr = hop.start(&(fabric.server() + &vrf("lisp") + "rtr = true\n"));
    let a = OorSite::start(&fabric, 1, &Options { proxy_reply: false, ..Options::default() });
    let b = OorSite::start(&fabric, 2, &Options { via: Some(RTR), ..Options::default() });

    // The server's Map-Notify brings the path ahead of any packet.
    rtr.wait_until_cached(100, "10.2.0.0/24", &b.machine.rloc);
    ping_until_answered(&a.host, &b.host);
    // OOR's packet crosses the underlay's router on its way to us.
    assert_eq!(follow(&a.host, [&a.machine, &hop, &b.machine], &b.host), [63, 61]);
    a.host.assert_tcp(&b.host, &b.host.v6, 200_000);
}
