//! The decisions that the slow path notes while it handles a traced packet.

use std::net::IpAddr;

use xtr_model::{MacAddr, Sgt};
use xtr_wire::tunnel::GroupTag;

use crate::pipeline::{DropReason, Punt};
use crate::tables::{Address, Cause, Entry, PortId, TableId};

#[derive(Clone, Copy)]
pub enum Decision {
    /// It had been held.
    Released,
    Port(PortId),
    Instance(TableId),
    Lookup {
        table: TableId,
        address: Address,
        tag: GroupTag,
        found: Entry,
    },
    /// A mapping with a source took the place of what was found.
    BySource,
    Host {
        port: PortId,
        mac: MacAddr,
        sgt: Sgt,
    },
    Outside(IpAddr),
    Policy {
        rule: usize,
        from: Sgt,
        to: Sgt,
    },
    Punt(Punt),
    /// This feature keeps it off the fast path.
    SlowPath(Cause),
    /// It is held, and will be dropped unless what it waits for comes.
    Doubted(DropReason),
    /// It was dropped, and its buffer became an ICMP error.
    Refused(DropReason),
}
