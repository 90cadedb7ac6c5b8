//! Pieces of a node's file. Each ends inside its section, so more keys may be appended.
//!
//! Subnet N is 10.N.0.0/24 with 2001:db8:N::/64, and its gateway is host number 1.

pub const KEY: &str = "lab-key";
pub const GATEWAY_MAC: &str = "00:00:5e:00:01:01";

pub fn vrf(encap: &str) -> String {
    format!("[[vrf]]\nname = 'red'\niid = 100\nencap = '{encap}'\n")
}

/// The segment `lanN`, routed in the VRF `red`.
pub fn routed(subnet: u8) -> String {
    format!(
        "[[segment]]\nname = 'lan{subnet}'\nvrf = 'red'\n\
         gateways = ['10.{subnet}.0.1/24', '2001:db8:{subnet}::1/64']\n"
    )
}

/// The segment `lan1`, bridged in IID 8010.
pub fn bridged() -> String {
    "[[segment]]\nname = 'lan1'\niid = 8010\n".to_owned()
}

pub fn port(interface: &str, subnet: u8) -> String {
    format!("[[port]]\ninterface = '{interface}'\nsegment = 'lan{subnet}'\n")
}

/// The VRF `red` with one subnet on `eth1`.
pub fn routed_site(encap: &str, subnet: u8) -> String {
    vrf(encap) + &routed(subnet) + &port("eth1", subnet)
}

/// `lan1` on `eth1`, bridged to a fixed list of peers.
pub fn bridged_site(peers: &[&str], segment_keys: &str) -> String {
    format!("{}flood = {peers:?}\n{segment_keys}\n{}", bridged(), port("eth1", 1))
}

/// Static mappings for both halves of a subnet. `rlocs` is a TOML list.
pub fn statics(subnet: u8, rlocs: &str, keys: &str) -> String {
    [format!("10.{subnet}.0.0/24"), format!("2001:db8:{subnet}::/64")]
        .map(|eid| format!("[[static]]\niid = 100\neid = '{eid}'\nrlocs = {rlocs}\n{keys}\n"))
        .concat()
}

pub fn static_to(subnet: u8, rloc: &str) -> String {
    statics(subnet, &format!("['{rloc}']"), "")
}

pub fn server(address: &str) -> String {
    format!("[[mapping.server]]\naddress = '{address}'\nkey = '{KEY}'\n")
}

pub fn map_server(listen: &str) -> String {
    format!(
        "listen = ['{listen}']\n[[site]]\nname = 'lab'\nkey = '{KEY}'\neids = [
            {{ iid = 100, prefix = '10.0.0.0/8' }}, {{ iid = 100, prefix = '2001:db8::/40' }},
            {{ iid = 200, prefix = '10.0.0.0/8' }}, {{ iid = 200, prefix = '2001:db8::/40' }},
            {{ iid = 8010, prefix = 'any-mac' }}]"
    )
}
