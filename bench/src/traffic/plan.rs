//! The addresses that the tester and every contender agree on.
//!
//! ```text
//! HOST ---- GATEWAY [contender] RLOC ---- NEXT_HOP ... 16 remote RLOCs ... remote hosts
//! ```

use std::net::Ipv4Addr;

use xtr_model::MacAddr;

pub const VNI: u32 = 100;
pub const VXLAN_PORT: u16 = 4789;
/// Room for a full tenant frame in a tunnel.
pub const UNDERLAY_MTU: u32 = 1600;

pub const HOST: Ipv4Addr = Ipv4Addr::new(10, 1, 0, 2);
pub const HOST_MAC: MacAddr = MacAddr([2, 0, 0, 0, 1, 2]);
pub const HOST_GROUP: u16 = 20;
pub const GATEWAY: Ipv4Addr = Ipv4Addr::new(10, 1, 0, 1);
pub const GATEWAY_MAC: MacAddr = MacAddr([0, 0, 0x5e, 0, 1, 1]);

pub const RLOC: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
pub const RLOC_MAC: MacAddr = MacAddr([2, 0, 0, 0, 0, 1]);
pub const NEXT_HOP: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 2);
pub const NEXT_HOP_MAC: MacAddr = MacAddr([2, 0, 0, 0, 0, 2]);

pub const REMOTE_RLOC_PREFIX: &str = "198.19.0.0/24";
pub const REMOTE_GROUP: u16 = 10;
const REMOTE_NODES: u32 = 16;

/// A host behind another node.
#[derive(Clone, Copy, Debug)]
pub struct Remote {
    pub address: Ipv4Addr,
    pub mac: MacAddr,
    pub rloc: Ipv4Addr,
    /// Its node's MAC inside routed VXLAN.
    pub router_mac: MacAddr,
}

pub fn remote(number: u32) -> Remote {
    let [_, high, middle, low] = (number + 1).to_be_bytes();
    let node = (number % REMOTE_NODES) as u8 + 1;
    Remote {
        address: Ipv4Addr::new(10, 64 + high, middle, low),
        mac: MacAddr([2, 0, 1, high, middle, low]),
        rloc: Ipv4Addr::new(198, 19, 0, node),
        router_mac: MacAddr([2, 0, 2, 0, 0, node]),
    }
}

pub fn remotes(count: u32) -> impl Iterator<Item = Remote> {
    (0..count).map(remote)
}

/// One host behind each node that the first `count` hosts use.
pub fn remote_nodes(count: u32) -> impl Iterator<Item = Remote> {
    remotes(count.min(REMOTE_NODES))
}
