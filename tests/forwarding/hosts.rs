//! How hosts come up, stay known and go away.

use xtr_lab::veth;

use crate::support::config::{bridged, port, routed, routed_site, vrf};
use crate::support::{Fabric, Family, Host, PATIENCE, Pair, Shell, Site, eventually};

/// The start of any ARP request, from the EtherType on.
const ARP_REQUEST: [u8; 10] = [8, 6, 0, 1, 8, 0, 6, 4, 0, 1];

#[track_caller]
fn wait_until_withdrawn(fabric: &Fabric, site: &Site, iid: u32, eid: &str) {
    eventually(&format!("{eid} to be withdrawn"), || {
        site.edge.row("database", iid, eid).is_none() && fabric.lig(iid, eid)["action"].is_string()
    });
}

#[test]
fn a_quiet_host_is_probed_and_kept_until_it_stops_answering() {
    for (segment, iid) in [(vrf("lisp") + &routed(1), 100), (bridged(), 8010)] {
        let fabric = Fabric::with_map_server(Family::V4);
        let config = fabric.server() + &segment + "ageing = 1\n" + &port("eth1", 1);
        let site = Site::start(&fabric, 1, 1, &config);
        let mut lan = site.host.tap();
        site.host.announce();
        site.edge.wait_until_registered(iid, &site.host.v4);
        let eid = if iid == 100 { site.host.v4.clone() } else { site.host.mac.to_string() };
        // One more probe than a host that does not answer is given.
        for _ in 0..4 {
            lan.next(ARP_REQUEST);
            assert_eq!(fabric.lig(iid, &eid)["locators"][0]["address"], site.machine.rloc);
        }
        site.host.sh("ip address flush dev eth0");
        wait_until_withdrawn(&fabric, &site, iid, &site.host.v4);
        wait_until_withdrawn(&fabric, &site, iid, &eid);
    }
}

#[test]
fn a_port_that_goes_down_withdraws_its_hosts_and_works_again_when_up() {
    let Pair { a, b, fabric } = &Pair::resolved(Family::V4, "vxlan-gbp");
    a.host.sh("ip link set dev eth0 down");
    for address in a.host.addresses() {
        wait_until_withdrawn(fabric, a, 100, address);
    }
    a.host.sh("ip address flush dev eth0\nip link set dev eth0 up");
    a.host.configure();
    a.edge.admit(100, &a.host);
    a.host.assert_reaches(&b.host);
}

/// A host with no address, on `eth1` of a new node.
fn unconfigured_site(fabric: &Fabric, number: u8, config: &str) -> Site {
    let (machine, host) = (fabric.attach(number), Host::unplugged(&fabric.lab, 1, number));
    veth(host.end("eth0").mac(host.mac), machine.end("eth1")).unwrap();
    Site { edge: machine.start(config), host, machine }
}

#[test]
fn clients_behind_one_anycast_gateway_on_two_nodes_get_dhcp_leases() {
    let fabric = Fabric::with_map_server(Family::V4);
    let server = Site::start(&fabric, 2, 2, &(fabric.server() + &routed_site("vxlan-gbp", 2)));
    server.edge.admit(100, &server.host);
    let dnsmasq = "dnsmasq --no-daemon --conf-file=/dev/null --port=0 --no-ping --log-dhcp --leasefile-ro \
         --dhcp-range=10.1.0.100,10.1.0.150,255.255.255.0 --dhcp-option=option:router,10.1.0.1";
    let mut dnsmasq = server.host.spawn(dnsmasq).unwrap();
    dnsmasq.wait_for_log("DHCP, IP range", PATIENCE).unwrap();

    // The second client's segment is bridged as well.
    for (number, bridging) in [(1, ""), (3, "iid = 8010\n")] {
        let relay = format!("10.255.0.{number}");
        let config = format!(
            "{}{}relay-address = '{relay}'\n{}{bridging}dhcp-servers = ['{}']\n{}",
            fabric.server(),
            vrf("vxlan-gbp"),
            routed(1),
            server.host.v4,
            port("eth1", 1)
        );
        let client = unconfigured_site(&fabric, number, &config);
        client.edge.wait_until_registered(100, &relay);
        let mut udhcpc = client.host.spawn("udhcpc -f -q -n -t 5 -T 2 -s /bin/true").unwrap();
        assert!(udhcpc.wait(PATIENCE).unwrap().success());
        let log = udhcpc.log();
        let lease = log.split("lease of ").nth(1).and_then(|rest| rest.split(' ').next()).unwrap();
        assert!(lease.starts_with("10.1.0.1"), "{log}");

        client.host.add_address("eth0", &format!("{lease}/24")).unwrap();
        client.host.add_route("default", "10.1.0.1").unwrap();
        client.host.assert_ping("10.1.0.1");
        client.edge.wait_until_registered(100, lease);
        client.host.assert_ping(&server.host.v4);
    }
    dnsmasq.wait_for_log("option: 82", PATIENCE).unwrap();
}

#[test]
fn a_host_configures_itself_from_router_advertisements() {
    let fabric = Fabric::with_map_server(Family::V4);
    let far = Site::start(&fabric, 2, 2, &(fabric.server() + &routed_site("vxlan-gbp", 2)));
    far.edge.admit(100, &far.host);
    let site = unconfigured_site(&fabric, 1, &(fabric.server() + &routed_site("vxlan-gbp", 1)));
    site.host.sysctl("net.ipv6.conf.eth0.accept_ra", "1").unwrap();
    site.host.sh("ip link set dev eth0 down\nip link set dev eth0 up");
    // The modified EUI-64 of 02:00:00:00:01:01.
    let address = "2001:db8:1::ff:fe00:101";
    eventually("an address and a default route", || {
        site.host.sh("ip -6 address show -tentative").contains(address)
            && site.host.sh("ip -6 route show default").contains("via fe80:")
    });
    site.host.assert_ping("2001:db8:1::1");
    site.edge.wait_until_registered(100, address);
    site.host.assert_ping(&far.host.v6);
}

#[test]
fn router_advertisements_can_be_switched_off() {
    let fabric = Fabric::new(Family::V4);
    let config = vrf("lisp") + &routed(1) + "router-advertisements = false\n" + &port("eth1", 1);
    let Site { host, .. } = &Site::start(&fabric, 1, 1, &config);
    host.sysctl("net.ipv6.conf.eth0.accept_ra", "1").unwrap();
    host.sh("ip link set dev eth0 down\nip address flush dev eth0\nip link set dev eth0 up");
    let counted = |name: &str| host.sh("nstat --ignore --noupdate").contains(name);
    eventually("a solicitation", || counted("Icmp6OutRouterSolicits"));
    host.configure();
    host.greet_gateways();
    assert!(!counted("Icmp6InRouterAdvertisements"));
}
