//! What the agent and the Map-Server share: conversions between the model and LISP messages, and
//! the tables and sockets that both are made of.

mod eids;
mod locators;
mod prefix_index;
mod rate;
#[cfg(test)]
mod tests;
mod timed;
mod udp;

use std::net::{IpAddr, SocketAddr};

use xtr_wire::control::{Address, MacAfi, MapRequest};

pub use eids::*;
pub use locators::*;
pub use prefix_index::PrefixIndex;
pub use rate::TokenBucket;
pub use timed::Timed;
pub use udp::{MAX_DATAGRAM, bind_control_port};

use crate::Eid;

/// The first of `own` addresses that can send to `peer`.
pub fn source_for(own: &[IpAddr], peer: IpAddr) -> Option<IpAddr> {
    own.iter().copied().find(|address| address.is_ipv4() == peer.is_ipv4())
}

/// From which of our addresses, and to which ITR-RLOC, a request is answered. The path that it
/// came by is preferred.
pub fn reply_route(
    request: &MapRequest,
    arrived: &Route,
    own: &[IpAddr],
    port: u16,
) -> Option<Route> {
    let (_, local, peer) = (request.itr_rlocs.iter())
        .filter_map(|rloc| rloc.ip().filter(|&rloc| is_unicast(rloc)))
        .filter_map(|rloc| {
            let same_family = source_for(&[arrived.local], rloc);
            let preference = (rloc != arrived.peer.ip(), same_family.is_none());
            Some((preference, same_family.or_else(|| source_for(own, rloc))?, rloc))
        })
        .min_by_key(|&(preference, ..)| preference)?;
    Some(Route { local, peer: SocketAddr::new(peer, port) })
}

/// The two ends of a control message. Ours is always on the control port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub local: IpAddr,
    pub peer: SocketAddr,
}

/// A Solicit-Map-Request that tells its receiver to look `changed` up again.
pub fn solicitation(changed: Eid, from: IpAddr, nonce: u64, mac_afi: MacAfi) -> MapRequest {
    let eid = encode_eid(changed, mac_afi);
    MapRequest {
        solicit: true,
        nonce,
        source_eid: eid.address.clone(),
        itr_rlocs: vec![Address::Ip(from)],
        eids: vec![eid],
        ..MapRequest::default()
    }
}
