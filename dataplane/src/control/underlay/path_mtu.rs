//! Lowers a locator's MTU when the underlay says that a tunnel packet was too big (RFC 9300 section
//! 7.2). The kernel ignores those reports, since no socket of its own sent the packet.

use std::time::Duration;

use ahash::AHashMap;
use tracing::info;
use xtr_model::Rloc;

use crate::control::Machine;
use crate::pipeline::RateLimit;

/// What every host must be able to take. A report of less counts as this.
const MIN_IPV4_MTU: u16 = 576;
const MIN_IPV6_MTU: u16 = 1280;
/// Each change rebuilds a locator's tunnels. A report that is skipped comes again.
const CHANGES_PER_SECOND: u32 = 100;

#[derive(Default)]
pub struct PathMtus {
    /// Each with when it runs out.
    lowered: AHashMap<Rloc, (u16, Duration)>,
    changes: RateLimit,
}

impl PathMtus {
    /// The locator's new MTU, if the report lowers it.
    pub fn lower(
        &mut self,
        peer: Rloc,
        reported: u16,
        now: Duration,
        machine: &dyn Machine,
    ) -> Option<u16> {
        let mtu = reported.max(if peer.is_ipv4() { MIN_IPV4_MTU } else { MIN_IPV6_MTU });
        // Routers from before RFC 1191 name no MTU.
        let is_lower =
            reported > 0 && self.lowered.get(&peer).is_none_or(|&(known, _)| mtu < known);
        (is_lower && self.changes.allows(CHANGES_PER_SECOND, now)).then(|| {
            info!("the underlay carries at most {mtu} bytes to {peer}");
            self.lowered.insert(peer, (mtu, now + machine.path_mtu_lifetime(peer)));
            mtu
        })
    }

    pub fn expire(&mut self, now: Duration) -> impl Iterator<Item = Rloc> {
        self.lowered.extract_if(move |_, (_, until)| *until <= now).map(|(peer, _)| peer)
    }
}
