//! Routed multicast, joined by Linux hosts' own IGMP and MLD.

use std::net::{IpAddr, Ipv4Addr};

use socket2::SockRef;
use xtr_model::MacAddr;

use super::*;
use crate::support::{Site, Tap, eventually, packets};

const GROUPS: [&str; 2] = ["239.1.2.3", "ff05::123"];
const MULTICAST: &str = "multicast = true";

fn join(host: &Host, group: &str) -> UdpSocket {
    let socket = host.udp(group, 5000);
    match group.parse().unwrap() {
        IpAddr::V4(group) => socket.join_multicast_v4(&group, &Ipv4Addr::UNSPECIFIED).unwrap(),
        IpAddr::V6(group) => socket.join_multicast_v6(&group, 0).unwrap(),
    }
    socket
}

fn send(host: &Host, group: &str, text: &str) {
    let is_v6 = group.contains(':');
    let socket = host.udp(if is_v6 { &host.v6 } else { &host.v4 }, 0);
    let options = SockRef::from(&socket);
    if is_v6 { options.set_multicast_hops_v6(16) } else { options.set_multicast_ttl_v4(16) }
        .unwrap();
    socket.send_to(text.as_bytes(), (group, 5000)).unwrap();
}

fn any_source(group: &str) -> String {
    format!("{}->{group}", if group.contains(':') { "::/0" } else { "0.0.0.0/0" })
}

fn members(source: &Site, group: &str) -> usize {
    let address = if group.contains(':') { &source.host.v6 } else { &source.host.v4 };
    let row = source.edge.row("map-cache", 100, &format!("{address}->{group}"));
    row.and_then(|row| Some(row["locators"].as_array()?.len())).unwrap_or(0)
}

#[test]
fn hosts_join_and_leave_groups_and_each_receiver_gets_one_copy() {
    let fabric = Fabric::with_map_server(Family::V4);
    let [a, b, c] =
        [1, 2, 3].map(|n| Site::start(&fabric, n, n, &(fabric.server() + &site(n, MULTICAST))));
    c.host.sysctl("net.ipv4.conf.eth0.force_igmp_version", "2").unwrap();
    c.host.sysctl("net.ipv6.conf.eth0.force_mld_version", "1").unwrap();
    let mut lans = [&b, &c].map(|site| site.host.tap());
    let mut sockets = Vec::new();
    for group in GROUPS {
        let at_b = join(&b.host, group);
        b.edge.wait_until_registered(100, &any_source(group));
        send(&a.host, group, "for one");
        assert_receives(&at_b, "for one");

        let at_c = join(&c.host, group);
        eventually("the source's node to hear of the second receiver", || members(&a, group) == 2);
        eventually("its next hop", || {
            a.edge
                .rows("neighbors")
                .iter()
                .any(|row| row["address"] == *c.machine.rloc && row["state"] == "reachable")
        });
        send(&a.host, group, "for two");
        [&at_b, &at_c].into_iter().for_each(|socket| assert_receives(socket, "for two"));
        sockets.push(at_b);
    }
    eventually("the second receiver to leave", || GROUPS.map(|group| members(&a, group)) == [1, 1]);
    assert_eq!(
        lans.each_mut().map(|lan| [lan.count("for one"), lan.count("for two")]),
        [[2, 2], [0, 2]]
    );

    // A new forwarder knows no member until the hosts answer its queries.
    let [forwarder, _] = b.edge.pids();
    nix::sys::signal::kill(nix::unistd::Pid::from_raw(forwarder), nix::sys::signal::SIGKILL)
        .unwrap();
    for group in GROUPS {
        let text = format!("again to {group}");
        eventually("the group to flow again", || {
            send(&a.host, group, &text);
            lans[0].count(&text) > 0
        });
    }

    let (group, wanted) = (Ipv4Addr::new(232, 1, 1, 1), a.host.v4.parse().unwrap());
    let specific = c.host.udp("232.1.1.1", 5000);
    SockRef::from(&specific).join_ssm_v4(&wanted, &group, &Ipv4Addr::UNSPECIFIED).unwrap();
    c.host.sysctl("net.ipv4.conf.eth0.force_igmp_version", "0").unwrap();
    c.host.sh("ip link set eth0 down\nip link set eth0 up");
    c.edge.wait_until_registered(100, "10.1.0.10->232.1.1.1");
    send(&b.host, "232.1.1.1", "another source");
    b.edge.wait_for_drops("no-receiver", 1);
    send(&a.host, "232.1.1.1", "the source");
    assert_receives(&specific, "the source");
    a.edge.assert_accounts_balance();
}

#[test]
fn a_list_with_paths_is_copied_where_they_part_and_may_cross_an_underlay_group() {
    let fabric = Fabric::new(Family::V4);
    let paths = "[{ path = ['@11', '@2'] }, { path = ['@11', '239.9.9.9', '@12', '@3'] }]"
        .replace('@', "198.18.0.");
    let list = format!("[[static]]\niid = 100\neid = '0.0.0.0/0->239.1.2.3'\nrlocs = {paths}\n");
    let _hops = [(11, ""), (12, "multicast-groups = ['239.9.9.9']\n")].map(|(number, keys)| {
        fabric
            .attach(number)
            .start(&format!("{keys}{}rtr = true\n{MULTICAST}\n{list}", config::vrf("vxlan-gbp")))
    });
    let [a, b, c] = [1, 2, 3].map(|n| Site::start(&fabric, n, n, &(site(n, MULTICAST) + &list)));
    let (_sockets, mut lans) =
        ([&b, &c].map(|site| join(&site.host, GROUPS[0])), [&b, &c].map(|site| site.host.tap()));
    eventually("both receivers to be reached", || {
        send(&a.host, GROUPS[0], "warming up");
        lans.iter_mut().all(|lan| lan.count("warming up") > 0)
    });

    let mut wire = a.machine.wire();
    send(&a.host, GROUPS[0], "counted");
    send(&a.host, GROUPS[0], "the end");
    assert_eq!(lans.each_mut().map(|lan| lan.next_datagram("the end").ttl), [13, 12]);
    assert_eq!(
        (wire.count("counted"), lans.each_mut().map(|lan| lan.count("counted"))),
        (1, [1, 1])
    );
}

#[test]
fn a_receiver_registers_its_path_in_the_list() {
    let fabric = Fabric::with_map_server(Family::V4);
    let hop = fabric.attach(11).start(&format!(
        "{}{}rtr = true\n{MULTICAST}\n",
        fabric.server(),
        config::vrf("vxlan-gbp")
    ));
    let path = format!("{MULTICAST}\nlocators = [{{ path = ['198.18.0.11', '198.18.0.2'] }}]");
    let a = Site::start(&fabric, 1, 1, &(fabric.server() + &site(1, MULTICAST)));
    let b = Site::start(&fabric, 2, 2, &(fabric.server() + &site(2, &path)));
    let (_socket, mut lan) = (join(&b.host, GROUPS[0]), b.host.tap());
    b.edge.wait_until_registered(100, &any_source(GROUPS[0]));
    send(&a.host, GROUPS[0], "by the path");
    assert_eq!(lan.next_datagram("by the path").ttl, 13);
    assert_eq!(hop.number("counters", "/encapsulated"), 1);
}

#[test]
fn a_border_takes_a_group_only_from_the_router_that_leads_to_its_source() {
    let fabric = Fabric::new(Family::V4);
    let (router, machine) = (fabric.lab.namespace("outside").unwrap(), fabric.attach(9));
    cable(&router, &machine, "eth2", 0);
    let host = fabric.host(&machine, "eth1", 1, 10);
    let _border = machine.start(
        &(site(1, MULTICAST) + &handoff("red", "eth2", 0) + &routes("red", 0, &prefixes(22))),
    );
    let (_socket, mut lan, link) =
        (join(&host, GROUPS[0]), host.tap(), Tap::open(&router, "link0"));
    let send = |by: MacAddr, source, text| {
        let packet = packets::udp(source, GROUPS[0], 5000, text);
        link.send(&packets::ip_frame(MacAddr([1, 0, 0x5e, 1, 2, 3]), by, &packet));
    };
    let by_router = router.mac("link0").unwrap().parse().unwrap();
    eventually("the group to flow", || {
        send(by_router, "10.22.0.10", "warming up");
        lan.count("warming up") > 0
    });
    send(MacAddr([2; 6]), "10.22.0.10", "stray: a second border's copy");
    send(by_router, "10.23.0.10", "stray: no route leads back");
    send(by_router, "10.22.0.10", "the end");
    lan.next("the end");
    assert_eq!(lan.count("stray"), 0);
}
