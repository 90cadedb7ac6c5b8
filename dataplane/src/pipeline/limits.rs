//! Rate limits on what a packet can make the node do. All workers share them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use xtr_model::config::Config;
use zerocopy::FromZeros;

use crate::tables::PortId;

/// ARP, ND and echo replies and relayed DHCP messages a second, for each port and for the fabric.
pub const ANSWERS_PER_SECOND: u32 = 20_000;
/// ICMP errors a second, likewise.
pub const ERRORS_PER_SECOND: u32 = 1_000;

/// A token bucket, kept as the time at which it will be full again.
#[derive(Default, FromZeros)]
pub struct RateLimit(AtomicU64);

impl RateLimit {
    /// A burst may take a tenth of a second's allowance.
    pub fn allows(&self, per_second: u32, now: Duration) -> bool {
        self.allows_burst(per_second, Duration::from_millis(100), now)
    }

    pub fn allows_burst(&self, per_second: u32, burst: Duration, now: Duration) -> bool {
        const SECOND: u64 = 1_000_000_000;
        let (burst, now) = (burst.as_nanos() as u64, now.as_nanos() as u64);
        let Some(cost) = SECOND.checked_div(per_second.into()) else { return false };
        let spend = |full_at: u64| (full_at < now + burst).then(|| full_at.max(now) + cost);
        self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, spend).is_ok()
    }
}

#[derive(FromZeros)]
pub struct SourceLimits {
    pub floods: RateLimit,
    pub answers: RateLimit,
    pub errors: RateLimit,
}

/// For each port, then for the fabric.
#[derive(Clone)]
#[expect(clippy::redundant_allocation, reason = "only a box is zeroed without touching its pages")]
pub struct PortLimits(Arc<Box<[SourceLimits; Config::MAX_PORTS + 1]>>);

impl PortLimits {
    pub fn new() -> Self {
        Self(Arc::new(FromZeros::new_box_zeroed().expect("zeroed memory is only reserved")))
    }

    /// `None` stands for the fabric.
    pub fn of(&self, port: Option<PortId>) -> &SourceLimits {
        &self.0[port.map_or(Config::MAX_PORTS, PortId::index)]
    }
}
