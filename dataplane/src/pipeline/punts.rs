//! Punts: what workers tell the control thread. The packet itself stays with the worker.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use xtr_model::channel::Hint;
use xtr_model::{MacAddr, Rloc};
use xtr_wire::membership::{Interest, Query};
use xtr_wire::peer::{LoopProbe, Message};

use super::fair_share::{FairShare, Sender};
use crate::tables::{Address, PortId, TableId};

pub const QUEUE_LEN: usize = 8192;
/// ARP and ND requests a second for hosts that packets wait for.
pub const PROBES_PER_SECOND: u32 = 2_000;
/// A peer may put a new nonce in every packet.
const HINTS_PER_SECOND: u32 = 2_000;
/// All other punts a second.
const REPORTS_PER_SECOND: u32 = QUEUE_LEN as u32;
const RECENT_SLOTS: usize = 4096;

/// How a frame shows that its sender has an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Sign {
    /// It is the source of a packet, or the frame has no address.
    Data,
    /// It asks by ARP or ND for another address.
    Question,
    /// A gratuitous ARP, or an advertisement that nobody asked for.
    Announcement,
    Answer,
    /// An advertisement that overrides no other, as for an anycast address.
    Shared,
    /// It only asks whether the address is free.
    Probe,
}

/// What one frame shows of a host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Sighting {
    pub port: PortId,
    pub mac: MacAddr,
    pub address: Option<IpAddr>,
    pub sign: Sign,
    /// Only a neighbour advertisement says.
    pub is_router: Option<bool>,
    /// False where an ARP or ND names another MAC than its frame's source.
    pub is_source: bool,
    /// The tables have it there already.
    pub is_known: bool,
    /// The same frame has just come by another way, so this may be a loop and not a move.
    pub is_echo: bool,
}

impl Sighting {
    pub fn new(port: PortId, mac: MacAddr, address: Option<IpAddr>, sign: Sign) -> Self {
        let (is_source, is_known, is_echo) = (true, false, false);
        Self { port, mac, address, sign, is_router: None, is_source, is_known, is_echo }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Punt {
    /// A mapping is needed.
    Miss {
        table: TableId,
        address: Address,
        source: Option<IpAddr>,
    },
    /// A host that may be on this segment is needed.
    Probe {
        segment: TableId,
        address: IpAddr,
    },
    /// A sender that is new, has moved or is watched, or its ARP or ND.
    Seen(Sighting),
    /// A binding has been used or contradicted.
    Recheck {
        segment: TableId,
        address: IpAddr,
    },
    /// A host uses the gateway's address, or without one its MAC.
    Clash {
        port: PortId,
        mac: MacAddr,
        address: Option<IpAddr>,
    },
    /// A lease has begun, or with no seconds has ended.
    Lease {
        port: PortId,
        mac: MacAddr,
        address: IpAddr,
        seconds: u32,
    },
    /// Another node's word on an address.
    Peer {
        table: TableId,
        from: Rloc,
        message: Message,
    },
    /// Without a port, it came by a tunnel.
    LoopProbe {
        segment: TableId,
        port: Option<PortId>,
        probe: LoopProbe,
    },
    /// A flooded frame has come again.
    Repeat {
        port: PortId,
    },
    /// A remote sender that may be learned.
    Learn {
        segment: TableId,
        mac: MacAddr,
        from: Rloc,
    },
    /// A watched mapping was used.
    Used {
        table: TableId,
        address: Address,
    },
    /// A peer sent us traffic for a host that is not here.
    Stray {
        table: TableId,
        address: Address,
        from: Rloc,
    },
    RouterSolicitation {
        port: PortId,
        /// Unless it has no address yet.
        from: Option<(Ipv6Addr, MacAddr)>,
    },
    /// A watched mapping with a source was used.
    FlowUsed {
        vrf: TableId,
        source: IpAddr,
        destination: IpAddr,
    },
    /// A replication list is needed.
    GroupMiss {
        vrf: TableId,
        source: IpAddr,
        group: IpAddr,
    },
    Interest {
        port: PortId,
        interest: Interest,
    },
    /// A multicast router's query, or without one its PIM. Without a port, it came by a tunnel.
    Querier {
        segment: TableId,
        port: Option<PortId>,
        is_v6: bool,
        query: Option<Query>,
    },
    Hint(Hint),
}

impl Punt {
    /// How long the same punt is not worth repeating.
    fn pause(&self) -> Duration {
        Duration::from_millis(match self {
            Self::Miss { .. } | Self::Used { .. } | Self::Stray { .. } => 250,
            Self::FlowUsed { .. } | Self::GroupMiss { .. } | Self::Hint(_) => 250,
            Self::Interest { .. } | Self::Peer { .. } | Self::Lease { .. } => 0,
            Self::Seen(Sighting { sign: Sign::Answer | Sign::Shared, is_echo: false, .. }) => 0,
            // It can only raise the evidence for the host.
            Self::Seen(Sighting { sign: Sign::Question, is_known: true, .. }) => 5000,
            Self::Clash { .. } | Self::Querier { .. } => 1000,
            Self::Recheck { .. } => 10,
            Self::Probe { .. } | Self::RouterSolicitation { .. } => 500,
            Self::Seen(_) | Self::Learn { .. } | Self::LoopProbe { .. } | Self::Repeat { .. } => 10,
        })
    }
}

/// One worker's end of the queue. A punt that does not fit it, or its sender's share, is lost; the
/// next packet repeats it.
pub struct Punts {
    queue: Arc<ArrayQueue<Punt>>,
    /// Each slot: a punt's hash, and when it may be sent again.
    recent: Box<[(u64, Duration)]>,
    hasher: ahash::RandomState,
    misses: Box<FairShare>,
    probes: Box<FairShare>,
    hints: Box<FairShare>,
    reports: Box<FairShare>,
    has_sent: bool,
}

impl Punts {
    pub fn new(queue: Arc<ArrayQueue<Punt>>) -> Self {
        let recent = vec![(0, Duration::ZERO); RECENT_SLOTS].into();
        let [misses, probes, hints, reports] = std::array::from_fn(|_| FairShare::new());
        let hasher = ahash::RandomState::new();
        Self { queue, recent, hasher, misses, probes, hints, reports, has_sent: false }
    }

    /// `request_rate` is how many misses the agent can ask about in a second.
    #[cold]
    pub fn send(&mut self, punt: Punt, sender: Sender, request_rate: u32, now: Duration) {
        let (share, per_second) = match punt {
            Punt::Miss { .. } | Punt::GroupMiss { .. } => (&self.misses, request_rate),
            Punt::Probe { .. } => (&self.probes, PROBES_PER_SECOND),
            Punt::Hint(_) => (&self.hints, HINTS_PER_SECOND),
            _ => (&self.reports, REPORTS_PER_SECOND),
        };
        let hash = self.hasher.hash_one(punt);
        let slot = &mut self.recent[hash as usize % RECENT_SLOTS];
        if (slot.0 != hash || slot.1 <= now)
            && share.allows_of_node(sender, per_second, now)
            && self.queue.push(punt).is_ok()
        {
            *slot = (hash, now + punt.pause());
            self.has_sent = true;
        }
    }

    /// Whether anything was sent since the last call.
    #[inline]
    pub fn take_has_sent(&mut self) -> bool {
        std::mem::take(&mut self.has_sent)
    }
}
