//! Two fabrics, each with a Map-Server of its own.

use xtr_lab::MapServer;

use super::*;
use crate::support::{Machine, Site, XTR};

/// The Map-Server of fabric N is machine 100 + N.
fn map_servers(fabric: &Fabric) -> [(MapServer, Machine); 2] {
    [101, 102].map(|number| {
        let machine = fabric.attach(number);
        (MapServer::start(XTR, &machine, &config::map_server(&machine.rloc)).unwrap(), machine)
    })
}

fn server(fabric: &Fabric, number: u8) -> String {
    config::server(&fabric.rloc(100 + number))
}

#[test]
fn a_border_joins_two_sites_by_re_encapsulating_and_keeps_the_group() {
    let fabric = Fabric::new(Family::V4);
    let _servers = map_servers(&fabric);
    let [a, b] = [1, 2].map(|n| {
        Site::start(&fabric, n, n, &format!("{}{}sgt = {n}0\n", server(&fabric, n), site(n, "")))
    });
    let scope = |subnet| {
        prefixes(subnet).map(|prefix| format!("{{ iid = 100, prefix = '{prefix}' }}")).join(", ")
    };
    let side = |n| {
        let entries =
            prefixes(n).map(|prefix| format!("[[database]]\niid = 100\neid = '{prefix}'\n"));
        format!(
            "{}resolve = [{}]\nregister = [{}]\n{}",
            server(&fabric, n),
            scope(n),
            scope(3 - n),
            entries.concat()
        )
    };
    let machine = fabric.attach(9);
    let border =
        machine.start(&format!("{}{}{}rtr = true\n", side(1), side(2), config::vrf("vxlan-gbp")));
    for (site, subnet) in [(&a, 1), (&b, 2)] {
        site.edge.admit(100, &site.host);
        prefixes(subnet).iter().for_each(|prefix| border.wait_until_registered(100, prefix));
    }

    a.host.assert_talks_with(&b.host);
    a.edge.wait_until_cached(100, "10.2.0.0/24", &machine.rloc);
    let mut wire = machine.wire();
    a.host.udp(&a.host.v4, 0).send_to(b"tagged", (&*b.host.v4, 9)).unwrap();
    let onward = wire.next_datagram("tagged");
    assert_eq!(onward.destination.ip().to_string(), b.machine.rloc);
    assert_eq!((&onward.payload[..4], onward.ttl), (&[0x88, 0x40, 0, 10][..], 62));
}

#[test]
fn two_sites_meet_over_plain_ip_and_keep_their_own_internet_borders() {
    let fabric = Fabric::new(Family::V4);
    let _servers = map_servers(&fabric);
    let outside = Outside::new(&fabric);
    let border = |site: u8, link: u8, exits: &[String]| {
        let machine = fabric.attach(10 + link);
        outside.cable(&machine, "eth1", link);
        let exit = handoff("red", "eth1", link) + &routes("red", link, exits);
        machine.start(&(server(&fabric, site) + &config::vrf("vxlan-gbp") + &exit))
    };
    let transit = [1, 2].map(|n| border(n, n, &prefixes(3 - n)));
    let internet = border(1, 3, &["0.0.0.0/0".to_owned()]);
    let petr = |n| if n == 1 { format!("petr = ['{}']", fabric.rloc(13)) } else { String::new() };
    let [a, b] =
        [1, 2].map(|n| Site::start(&fabric, n, n, &(server(&fabric, n) + &site(n, &petr(n)))));
    for (n, site, border) in [(1, &a, &transit[0]), (2, &b, &transit[1])] {
        route_back(&outside.router, n, n);
        site.edge.admit(100, &site.host);
        prefixes(3 - n).iter().for_each(|prefix| border.wait_until_registered(100, prefix));
    }

    let carried =
        || [&transit[0], &internet].map(|border| border.number("counters", "/decapsulated"));
    a.host.assert_reaches(&b.host);
    assert_eq!(carried(), [2, 0]);
    a.host.assert_ping(INTERNET);
    assert_eq!(carried(), [2, 1]);
}
