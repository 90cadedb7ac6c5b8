//! Two hosts that want one address, and one host that changes its MAC or its place.

use std::time::{Duration, Instant};

use xtr_model::MacAddr;

use super::*;
use crate::support::Site;
use crate::support::config::{GATEWAY_MAC, routed_site};

const VRRP_GROUP: MacAddr = MacAddr([1, 0, 0x5e, 0, 0, 0x12]);

fn vrrp_advertisement(source: [u8; 4], group: u8) -> Vec<u8> {
    let (mut packet, message) =
        (Vec::new(), [0x21, group, 100, 1, 0, 1, 0, 0, 10, 1, 0, 200, b'v', b'r', b'r', b'p']);
    PacketBuilder::ipv4(source, [224, 0, 0, 18], 255)
        .write(&mut packet, 112.into(), &message)
        .unwrap();
    packets::ip_frame(VRRP_GROUP, MacAddr([0, 0, 0x5e, 0, 1, group]), &packet)
}

fn two_floors(fabric: &Fabric, lan: Lan) -> [Floor<2>; 2] {
    let floors =
        [(1, [10, 11]), (2, [20, 21])].map(|(node, hosts)| Floor::plain(fabric, node, hosts, lan));
    if lan != Lan::Routed {
        join(&floors.each_ref().map(|floor| (&floor.edge, &floor.machine)));
    }
    floors
}

#[test]
fn a_vrrp_advertisement_leaves_its_senders_address_alone_and_a_clash_with_the_gateway_is_named() {
    let fabric = fabric();
    let [a, b] = two_floors(&fabric, Lan::Both);
    let (master, mut backup) = (&a.hosts[0], b.hosts[0].tap());
    a.introduce(0, Lan::Both);
    for group in [7, 1] {
        master.tap().send(&vrrp_advertisement([10, 1, 0, 10], group));
        assert_eq!(backup.next("vrrp")[11], group);
    }
    wait_for_line(&a.edge, &["WARN", GATEWAY_MAC, "eth1", "gateway-mac"]);
    b.hosts[0].tap().send(&vrrp_advertisement([10, 1, 0, 20], 7));
    b.edge.wait_until_registered(8010, "00:00:5e:00:01:07");
    assert_eq!(holder(&a.edge, &master.v4), Some(master.mac.to_string()));
    assert_eq!(holder(&b.edge, &b.hosts[0].v4), None, "a virtual MAC teaches no address");
    b.hosts[1].assert_ping(&master.v4);
    assert_eq!(a.edge.drops("bad-source-mac"), 0);
}

#[test]
fn keepalived_fails_over_between_two_nodes_and_back() {
    for (number, virtual_mac) in [(1, ""), (2, "use_vmac")] {
        let fabric = fabric();
        let [a, b] = two_floors(&fabric, Lan::Both);
        let start = |host: &Host, priority: u8| {
            let file =
                |extension| fabric.lab.dir().join(format!("keepalived-{priority}.{extension}"));
            let instance = format!(
                "global_defs {{\n vrrp_version 3\n}}\nvrrp_instance lab {{\n interface eth0\n virtual_router_id 7\n \
                 priority {priority}\n advert_int 0.3\n {virtual_mac}\n virtual_ipaddress {{\n 10.1.0.200/32\n }}\n}}\n"
            );
            std::fs::write(file("conf"), instance).unwrap();
            let [config, pid, child] =
                ["conf", "pid", "child"].map(|it| file(it).display().to_string());
            host.spawn(&format!("keepalived -n -l -G -P -f {config} -p {pid} -r {child}")).unwrap()
        };
        let is_at = |floor: &Floor<2>| {
            eventually(
                &format!("run {number}: the address to be at {}", floor.machine.rloc),
                || fabric.lig(100, "10.1.0.200")["locators"][0]["address"] == *floor.machine.rloc,
            );
            [&a, &b].into_iter().for_each(|it| eventually_pings(&it.hosts[1], "10.1.0.200"));
            b.hosts[1].assert_ping(&a.hosts[0].v4);
            a.hosts[1].assert_ping(&b.hosts[0].v4);
        };
        let mut backup = start(&b.hosts[0], 100);
        is_at(&b);
        let mut master = start(&a.hosts[0], 200);
        is_at(&a);
        master.stop().unwrap();
        is_at(&b);
        backup.stop().unwrap();
    }
}

#[test]
fn a_stray_arp_on_another_node_takes_nothing_from_a_live_server() {
    for lan in [Lan::Both, Lan::Routed, Lan::Bridged] {
        let fabric = fabric();
        let [a, b] = two_floors(&fabric, lan);
        let (server, stray) = (&a.hosts[0], &b.hosts[0]);
        a.introduce(0, lan);
        a.hosts[1].assert_ping(&server.v4);
        stray.tap().send(&packets::arp_request(stray.mac, &server.v4, &server.v4));
        let macs = [server.mac, stray.mac].map(|mac| mac.to_string());
        for edge in [&a.edge, &b.edge] {
            wait_for_line(edge, &["duplicate", &server.v4, &macs[0], &macs[1], "eth1"]);
        }
        let row = &b.edge.rows("duplicates")[0];
        assert_eq!(
            (&row["owner"]["rloc"], &row["rival"]["local"]),
            (&a.machine.rloc.as_str().into(), &true.into())
        );
        assert_eq!(b.edge.row("database", lan.iid(), &server.v4).unwrap()["state"], "duplicate");
        a.edge.wait_until_registered(lan.iid(), &server.v4);
        eventually_pings(&a.hosts[1], &server.v4);
        eventually_pings(&b.hosts[1], &server.v4);
        assert_eq!(holder(&b.edge, &server.v4), None, "{lan:?}");

        assert_eq!(b.edge.xtr("clear duplicates").unwrap(), "Cleared 1 duplicate.\n");
        eventually("the row to go", || b.edge.row("database", lan.iid(), &server.v4).is_none());
        [a, b].iter().for_each(|floor| floor.edge.assert_accounts_balance());
    }
}

#[test]
fn of_two_hosts_with_one_address_on_one_node_the_first_keeps_it_until_it_leaves() {
    for (lan, family) in
        [(Lan::Routed, Family::V4), (Lan::Both, Family::V4), (Lan::Both, Family::V6)]
    {
        let fabric = fabric();
        let floor = Floor::plain(&fabric, 1, [10, 11, 12], lan);
        let ([first, second, other], edge) = (&floor.hosts, &floor.edge);
        let address = first.address(family);
        edge.admit(100, first);
        second.sh(&format!("ip address del {} dev eth0", family.on_lan(second.address(family))));
        second.add_address("eth0", &family.on_lan(address)).unwrap();
        let _talking =
            second.spawn(&format!("ping -i 0.2 -w 30 {}", second.gateway(family))).unwrap();
        wait_for_line(edge, &["WARN", "duplicate", address, "eth1", "eth2"]);
        assert!(
            edge.rows("neighbors")
                .iter()
                .any(|row| row["state"] == "duplicate" && row["interface"] == "eth2")
        );
        assert!(
            edge.xtr("doctor").unwrap_or_else(|error| error.to_string()).contains("is a duplicate")
        );
        assert_eq!(edge.number("status", "/duplicates"), 1);
        eventually("the first to have it", || holder(edge, address) == Some(first.mac.to_string()));
        other.assert_tcp(first, address, 100_000);

        first.sh("ip link set dev eth0 down");
        eventually("the second to have it", || {
            holder(edge, address) == Some(second.mac.to_string())
        });
        eventually_pings(other, address);
        assert!(edge.rows("duplicates").is_empty());
    }
}

#[test]
fn an_address_that_its_owner_has_given_up_fails_over_to_another_mac() {
    for lan in [Lan::Both, Lan::Routed, Lan::Bridged] {
        let fabric = fabric();
        let [a, b] = two_floors(&fabric, lan);
        let (old, new) = (&a.hosts[0], &b.hosts[0]);
        a.introduce(0, lan);
        b.hosts[1].assert_ping(&old.v4);
        drop_ipv4(old);
        new.add_address("eth0", &format!("{}/32", old.v4)).unwrap();
        let start = Instant::now();
        new.tap().send(&packets::arp_request(new.mac, &old.v4, &old.v4));
        eventually_pings(&b.hosts[1], &old.v4);
        // This only rules out waiting for a timer on a busy machine.
        assert!(start.elapsed() < Duration::from_secs(3), "{lan:?}: {:?}", start.elapsed());
        eventually_pings(&a.hosts[1], &old.v4);
        assert!(![&a, &b].iter().any(|floor| floor.edge.log().contains("duplicate")));
    }
}

#[test]
fn a_probe_for_an_address_that_is_live_on_another_node_is_answered_unless_it_is_the_owners() {
    let fabric = fabric();
    let [a, b] = two_floors(&fabric, Lan::Routed);
    let (owner, newcomer) = (&a.hosts[0], &b.hosts[0]);
    a.edge.admit(100, owner);
    let mut tap = newcomer.tap();
    tap.send(&packets::arp_request(owner.mac, "0.0.0.0", &owner.v4));
    tap.send(&packets::arp_request(newcomer.mac, "0.0.0.0", "10.1.0.99"));
    tap.send(&packets::arp_request(newcomer.mac, "0.0.0.0", &owner.v4));
    assert_eq!(
        tap.next(packets::ANY_ARP_ANSWER)[28..38],
        [&[10, 1, 0, 10], &newcomer.mac.0[..]].concat()
    );

    newcomer.sysctl("net.ipv6.conf.eth0.accept_dad", "1").unwrap();
    newcomer.sh(&format!("ip address add {}/64 dev eth0", owner.v6));
    newcomer.sh("ip address add 2001:db8:1::99/64 dev eth0");
    eventually("the kernel's detection to fail for one and pass for the other", || {
        newcomer.sh("ip address show dadfailed").contains(&owner.v6)
            && newcomer.sh("ip address show -tentative").contains("2001:db8:1::99")
    });
    assert_eq!(tap.count(packets::ANY_ARP_ANSWER), 1);
    assert_eq!(holder(&b.edge, &owner.v4), None);
}

#[test]
fn a_routers_binding_keeps_its_flag_on_every_node() {
    let fabric = fabric();
    let [a, b] = two_floors(&fabric, Lan::Bridged);
    let router = &a.hosts[0];
    for is_router in [true, false] {
        router.sysctl("net.ipv6.conf.all.forwarding", if is_router { "1" } else { "0" }).unwrap();
        let body = [&octets(&router.v6)[..], &[2, 1], &router.mac.0].concat();
        let flags = if is_router { 0xa0 } else { 0x20 };
        router
            .tap()
            .send(&to_all_nodes(router.mac, &discovery(&router.v6, "ff02::1", 136, flags, &body)));
        a.edge.wait_until_registered(8010, &router.v6);
        for (edge, asker) in [(&a.edge, &a.hosts[1]), (&b.edge, &b.hosts[0])] {
            eventually(&format!("a suppressed answer with the flag {is_router}"), || {
                let answered = edge.number("counters", "/answered");
                asker.sh("ip neighbour flush dev eth0");
                asker.assert_ping(&router.v6);
                let entry = asker.sh(&format!("ip neighbour show {}", router.v6));
                edge.number("counters", "/answered") > answered
                    && entry.contains("router") == is_router
            });
        }
    }
}

#[test]
fn a_bridged_host_that_changes_its_mac_in_silence_is_found_within_seconds() {
    let fabric = fabric();
    let [a, b] = two_floors(&fabric, Lan::Bridged);
    let host = &a.hosts[0];
    host.sysctl("net.ipv6.conf.all.disable_ipv6", "1").unwrap();
    a.introduce(0, Lan::Bridged);
    for (asker, mac) in [(&a.hosts[1], "02:00:00:00:09:01"), (&b.hosts[0], "02:00:00:00:09:02")] {
        asker.assert_ping(&host.v4);
        host.sh(&format!("ip link set dev eth0 address {mac}"));
        asker.sh("ip neighbour flush dev eth0");
        eventually_pings(asker, &host.v4);
        assert_eq!(holder(&a.edge, &host.v4).as_deref(), Some(mac));
    }
    // Its own questions are suppressed, so its neighbours' caches must be put right for it.
    eventually_pings(&a.hosts[1], &host.v4);
    host.sh("ip link set dev eth0 address 02:00:00:00:09:03");
    [&a.hosts[1], &b.hosts[0]]
        .into_iter()
        .for_each(|neighbor| eventually_pings(host, &neighbor.v4));
}

#[test]
fn a_host_that_takes_the_gateways_address_is_named_and_contradicted() {
    let fabric = fabric();
    let floor = Floor::plain(&fabric, 1, [10], Lan::Routed);
    let (host, mut tap) = (&floor.hosts[0], floor.hosts[0].tap());
    tap.send(&packets::arp_request(host.mac, "10.1.0.1", "10.1.0.1"));
    tap.next([0, 0, 0x5e, 0, 1, 1, 10, 1, 0, 1]);
    wait_for_line(&floor.edge, &[&host.mac.to_string(), "eth1", "gateway's address 10.1.0.1"]);
}

#[test]
fn a_pinned_host_is_registered_unheard_and_loses_its_address_to_nobody() {
    let fabric = fabric();
    let pin = "[[host]]\naddress = '10.1.0.10'\nmac = '02:00:00:00:01:0a'\ninterface = 'eth1'\n";
    let a = Floor::start(&fabric, 1, [10, 11], Lan::Routed, "", pin);
    let b = Floor::plain(&fabric, 2, [20], Lan::Routed);
    let far = Site::start(&fabric, 3, 3, &(fabric.server() + &routed_site("vxlan-gbp", 3)));
    let printer = &a.hosts[0];
    a.edge.wait_until_registered(100, &printer.v4);
    // It does not even answer for its address.
    printer.sysctl("net.ipv4.conf.all.arp_ignore", "8").unwrap();
    for (edge, thief) in [(&a.edge, &a.hosts[1]), (&b.edge, &b.hosts[0])] {
        thief.tap().send(&packets::arp_request(thief.mac, &printer.v4, &printer.v4));
        wait_for_line(edge, &["duplicate", &thief.mac.to_string()]);
        eventually_pings(&far.host, &printer.v4);
    }
    let rows = a.edge.rows("neighbors");
    assert!(
        rows.iter()
            .any(|row| row["mac"] == printer.mac.to_string() && row["evidence"] == "configuration")
    );

    printer.sh("ip link set dev eth0 down");
    eventually("the pin to go with its link", || {
        holder(&a.edge, &printer.v4) != Some(printer.mac.to_string())
    });
    printer.sh("ip link set dev eth0 up");
    eventually("the pin to return", || {
        holder(&a.edge, &printer.v4) == Some(printer.mac.to_string())
    });
}
