//! Open Overlay Router as the Map-Server, and as the far tunnel router.

use super::oor::{self, OorSite, Options, fabric_with_router, ping_until_answered};
use crate::support::config::routed_site;
use crate::support::{Fabric, Pair, Shell, Site};

fn node_config(fabric: &Fabric, encap: &str, proxy: bool, subnet: u8) -> String {
    format!("{}proxy-reply = {proxy}\n{}", oor::sha_1_server(fabric), routed_site(encap, subnet))
}

#[test]
fn two_nodes_resolve_through_an_oor_map_server() {
    for proxy in [true, false] {
        let fabric = fabric_with_router();
        let server = oor::server(&fabric);
        let pair = Pair::start(fabric, |fabric, n| node_config(fabric, "vxlan-gbp", proxy, n));
        let (pair, _server) = (pair.admitted(), server);
        pair.a.host.assert_talks_with(&pair.b.host);
    }
}

/// Subnet 2 is behind OOR, and the fabric has a Map-Server on machine 100.
fn talk_to_an_oor_site(fabric: &Fabric, encap: &str, proxy: bool) {
    let far =
        OorSite::start(fabric, 2, &Options { encap, proxy_reply: proxy, ..Options::default() });
    let site = Site::start(fabric, 1, 1, &node_config(fabric, encap, proxy, 1));
    site.edge.admit(100, &site.host);
    ping_until_answered(&far.host, &site.host);
    site.host.assert_talks_with(&far.host);

    // OOR checks neither the port nor the instance of what it receives.
    let mut wire = site.machine.wire();
    site.host.udp(&site.host.v4, 0).send_to(b"payload", (&*far.host.v4, 9)).unwrap();
    let outer = wire.next_datagram("payload");
    assert_eq!(outer.destination.port(), if encap == "lisp" { 4341 } else { 4790 });
    assert_eq!(outer.payload[4..7], [0, 0, 100]);
}

fn with_oor_in_both_roles(encap: &str) {
    for proxy in [true, false] {
        let fabric = fabric_with_router();
        let _server = oor::server(&fabric);
        talk_to_an_oor_site(&fabric, encap, proxy);
    }
}

#[test]
fn an_oor_site_is_reached_over_lisp() {
    with_oor_in_both_roles("lisp");
}

#[test]
fn an_oor_site_is_reached_over_vxlan_gpe() {
    with_oor_in_both_roles("vxlan-gpe");
}

#[test]
fn an_oor_site_uses_the_built_in_map_server() {
    for proxy in [true, false] {
        let fabric = fabric_with_router();
        let _server = oor::built_in_server(&fabric);
        talk_to_an_oor_site(&fabric, "lisp", proxy);
    }
}
