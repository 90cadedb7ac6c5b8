//! Where a control message goes, and from which of our addresses.

use std::net::{IpAddr, SocketAddr};

use xtr_model::is_unicast;
use xtr_wire::control::{MapRequest, PORT};

/// The two ends of a control message. Ours is always on the control port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Route {
    pub local: IpAddr,
    pub peer: SocketAddr,
}

impl Route {
    /// To the peer's control port.
    pub fn between(local: IpAddr, peer: IpAddr) -> Self {
        Self { local, peer: SocketAddr::new(peer, PORT) }
    }
}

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
