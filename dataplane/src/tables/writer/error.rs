//! Why a change of the tables was refused.

use xtr_model::config::Config;
use xtr_model::{Eid, Iid, Locator, MacAddr};

use crate::tables::access::MAX_ASSIGNED_GROUPS;
use crate::tables::rib::MAX_OWNERS;
use crate::tables::{MAX_FLOWS, MAX_HOSTS, MAX_MAPPINGS, MAX_NEXT_HOP_GROUPS};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TableError {
    #[error("this node has no instance {0}")]
    UnknownInstance(Iid),
    #[error("instance {0} is routed and takes no MAC")]
    MacInVrf(Iid),
    #[error("instance {0} is bridged and takes no source/destination EID")]
    FlowInSegment(Iid),
    #[error("instance {0} is bridged, and the encap \"lisp\" cannot carry its frames")]
    LispInSegment(Iid),
    #[error("a locator's `mac` must be a single station's")]
    BadLocatorMac,
    #[error("there are too many source/destination and multicast mappings ({MAX_FLOWS})")]
    TooManyFlows,
    #[error(
        "a path has more than {} hops, or does not end at its locator's address",
        Locator::MAX_HOPS
    )]
    BadPath,
    #[error("there are too many locators that are down or have a nonce ({MAX_NEXT_HOP_GROUPS})")]
    TooManyPeers,
    #[error("the map-cache is full ({MAX_MAPPINGS} mappings)")]
    TooManyMappings,
    #[error("there are too many distinct locator sets ({MAX_NEXT_HOP_GROUPS})")]
    TooManyNextHopGroups,
    #[error("the host table is full ({MAX_HOSTS} entries)")]
    TooManyHosts,
    #[error("its port has too many hosts ({0} entries)")]
    TooManyHostsOnPort(u32),
    #[error("an owner's name has 1 to 32 letters, digits, dots, dashes and underscores")]
    BadOwnerName,
    #[error("the owner {0:?} is the forwarder's own; choose another name")]
    ReservedOwner(String),
    #[error("another control plane is connected as {0:?}; give this one an `owner` of its own")]
    OwnerIsConnected(String),
    #[error(
        "there are too many owners ({MAX_OWNERS}); `xtr clear map-cache` forgets those that have left"
    )]
    TooManyOwners,
    #[error(
        "the old and the new file together have over {} ports, or {} VRFs and segments; \
         reload once to remove the old ones, and again to add the new",
        Config::MAX_PORTS,
        Config::MAX_INSTANCES
    )]
    TooManyChanges,
    #[error("{0} is no IP address of a bridged segment")]
    NoBinding(Eid),
    #[error("{0} is not a single host's MAC")]
    NoStation(MacAddr),
    #[error("too many hosts have a group that was set at run time ({MAX_ASSIGNED_GROUPS})")]
    TooManyGroups,
    #[error("no [[policy.group]] of the running configuration is named {0:?}")]
    UnknownGroup(String),
}

impl TableError {
    #[deprecated(note = "renamed to `TooManyNextHopGroups`")]
    #[allow(non_upper_case_globals)]
    pub const TooManyTargets: Self = Self::TooManyNextHopGroups;
}
