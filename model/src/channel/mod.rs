//! Messages on the Unix sockets in a node's run directory, one JSON object a line.
//!
//! A client opens with [`Open`]. An owner then receives [`Event`]s and sends [`Command`]s.
//! A query is answered with the rows of one view, each as a [`Reply`].

mod lines;
mod owner;

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

pub use self::lines::{LineTooLong, Lines, MAX_LINE, decode, encode};
pub use self::owner::{Hello, MappingMessage, Numbered, Request};
use crate::observation::{PacketFilter, SyntheticPacket};
use crate::{Eid, EidAddress, Iid, MacAddr, Mapping, Rloc, Sgt};

/// Rises only when an existing message changes its meaning. Unknown types and fields are skipped.
pub const VERSION: u32 = 1;

pub fn forwarder_socket(run_dir: &Path) -> PathBuf {
    run_dir.join("forwarder.sock")
}

pub fn agent_socket(run_dir: &Path) -> PathBuf {
    run_dir.join("agent.sock")
}

/// The first line of a connection.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Open {
    /// Become an owner of mappings. [`Hello`] has all that this line may say.
    Hello { version: u32 },
    Query {
        version: u32,
        view: View,
        #[serde(default)]
        filter: Filter,
    },
    /// Read the configuration file again, and apply all of it or none. The answer has no rows.
    Reload { version: u32 },
    /// Trace a made-up packet. The answer is one [`crate::observation::Observed::Trace`].
    Trace { version: u32, packet: SyntheticPacket },
    /// Trace real packets until the client leaves. There is one live trace or capture at a time.
    LiveTrace {
        version: u32,
        #[serde(default)]
        filter: PacketFilter,
    },
    /// Copy real packets until the client leaves.
    Capture {
        version: u32,
        #[serde(default)]
        filter: PacketFilter,
    },
    /// Forget what a view lists, or zero the counters. The answer's `end` says how many entries went.
    Clear {
        version: u32,
        view: View,
        #[serde(default)]
        filter: Filter,
    },
    /// As [`Command::SetGroup`]. The answer's `end` is 1 if that changed anything, and else 0.
    SetGroup { version: u32, mac: MacAddr, sgt: Option<GroupName> },
}

/// A tag, or its name in the running configuration.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged, expecting = "`sgt` must be a number up to 65535, or a group's name")]
pub enum GroupName {
    Tag(Sgt),
    Name(String),
}

/// Narrows a view to some of its rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Filter {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub iid: Option<Iid>,
    /// Keeps the EIDs that lie inside this one or hold it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub eid: Option<EidAddress>,
}

impl Filter {
    pub fn keeps(&self, eid: Eid) -> bool {
        let overlaps = |address| {
            let asked = Eid { address, ..eid };
            asked.covers(&eid) || eid.covers(&asked)
        };
        self.iid.is_none_or(|iid| iid == eid.iid) && self.eid.is_none_or(overlaps)
    }
}

/// What can be asked for. The row types are in [`crate::views`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum View {
    /// Both processes; one row.
    Status,
    /// Both processes; one row.
    Counters,
    /// The forwarder lists all that it holds, the agent what it resolved.
    MapCache,
    /// The forwarder: only its static and learned mappings.
    OwnMappings,
    /// The forwarder: each owner's mapping for each EID, the losers too.
    Candidates,
    /// The same, without the mappings of `lisp` that have no rival. The agent lists those.
    OtherCandidates,
    /// The agent.
    Database,
    /// The agent.
    Away,
    /// The forwarder.
    Neighbors,
    /// The forwarder.
    Policy,
    /// The agent.
    Locators,
    /// The agent.
    Servers,
    /// The forwarder.
    Ports,
    /// The forwarder.
    Instances,
    /// The forwarder: addresses that two hosts use. Clearing also lifts the agent's holds.
    Duplicates,
    /// The forwarder: ports that are blocked.
    Loops,
    /// The forwarder.
    Leases,
    /// The forwarder: groups that were set at run time.
    Groups,
    /// The forwarder: which ports want which multicast groups.
    Multicast,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reply<Row> {
    Row(Row),
    /// The last line of a whole answer, with the number of rows.
    End(u64),
    Error(String),
}

/// From the forwarder to an owner.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Event {
    /// Accepts [`Open::Hello`]. `rlocs`, `eid-up` and `cached` for all present state follow, then
    /// `synced`.
    Hello {
        version: u32,
    },
    /// Refuses the connection, or reports a line that could not be applied.
    Error {
        message: String,
    },
    /// The command with the same `id` has taken effect: see [`Numbered`].
    Ack,
    /// This node's locators; sent again when they change.
    Rlocs {
        rlocs: Vec<Rloc>,
    },
    /// A mapping that this owner installed on an earlier connection.
    Cached(Mapping),
    Synced,
    /// An EID is here and should be registered: a host, a subnet, a MAC, a bridged segment's
    /// [`Eid::broadcast`], or, with `mac`, an IP-to-MAC binding in a bridged instance.
    EidUp {
        #[serde(flatten)]
        eid: Eid,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        mac: Option<MacAddr>,
    },
    /// Follows a host's `eid-up`, and its moves between ports: what [`Command::RestoreHost`] needs.
    HostAt(HostPlace),
    EidDown(Eid),
    /// Follows a binding's `eid-up` if it is an IPv6 router's, and comes again if that changes.
    Router {
        #[serde(flatten)]
        eid: Eid,
        router: bool,
    },
    /// A host that was said to be away has answered here. Its `eid-up` follows, and is no move.
    Defended(Eid),
    /// A host here uses this address, but its owner is behind another node, so it is not `eid-up`.
    Duplicate(Eid),
    DuplicateGone(Eid),
    /// A packet needs a mapping for this host EID. Repeats while packets keep coming, and also
    /// under a negative or shorter mapping when the EID is in one of this node's own subnets.
    Miss {
        #[serde(flatten)]
        eid: Eid,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        source: Option<IpAddr>,
    },
    /// A packet used a mapping after [`Command::Watch`]. Sent once for each watch.
    Used(Eid),
    /// `from` still sends tunnel traffic here for an EID that is away.
    AwayHit {
        #[serde(flatten)]
        eid: Eid,
        from: Rloc,
    },
    /// The underlay has no route to this locator, which is in use. Also in the replay.
    RouteDown {
        rloc: Rloc,
    },
    /// It has one again, or the locator is no longer in use.
    RouteUp {
        rloc: Rloc,
    },
    /// In the replay: this owner sent [`Command::LocatorDown`] on an earlier connection.
    LocatorDown {
        rloc: Rloc,
    },
    /// What a LISP data header said. The same hint comes at most four times a second.
    Hint(Hint),
    #[serde(other)]
    Unknown,
}

impl Event {
    /// `None` for one about the whole node.
    pub fn iid(&self) -> Option<Iid> {
        match self {
            Self::Cached(Mapping { eid, .. })
            | Self::EidUp { eid, .. }
            | Self::HostAt(HostPlace { eid, .. })
            | Self::EidDown(eid)
            | Self::Router { eid, .. }
            | Self::Defended(eid)
            | Self::Duplicate(eid)
            | Self::DuplicateGone(eid)
            | Self::Miss { eid, .. }
            | Self::Used(eid)
            | Self::AwayHit { eid, .. } => Some(eid.iid),
            Self::Hint(hint) => Some(hint.iid),
            _ => None,
        }
    }
}

/// Where a local host or station is attached.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HostPlace {
    #[serde(flatten)]
    pub eid: Eid,
    pub mac: MacAddr,
    pub interface: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub vlan: Option<u16>,
}

/// The optional fields of a LISP header (RFC 9300 section 5.3). Anyone could have sent them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Hint {
    pub iid: Iid,
    pub from: Rloc,
    /// The inner packet's addresses.
    pub source: IpAddr,
    pub destination: IpAddr,
    /// Bit 0 is the first locator of the source's mapping. Only 8 fit beside an instance ID.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub status_bits: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub nonce: Option<Nonce>,
    /// Of the source's mapping, then of the destination's; 0 is no version.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub versions: Option<(u16, u16)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Nonce {
    /// 24 bits.
    pub value: u32,
    /// The E bit: the receiver is asked to send it back.
    pub wants_echo: bool,
}

/// From an owner to the forwarder.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Command {
    /// Adds or replaces a mapping. It stays until removed. A local host, or a mapping for the same
    /// EID from an owner with a lower distance, wins over it.
    Install(Mapping),
    Remove(Eid),
    /// Asks for [`Event::Used`] on this mapping's next packet.
    Watch(Eid),
    /// A local EID was registered elsewhere. The forwarder forgets the host, with no `eid-down`
    /// for this EID, and relays its traffic by the map-cache until `clear-away` or its return.
    Away(Eid),
    ClearAway(Eid),
    /// Avoid this locator, or hop of a path, wherever a mapping has another way. It stays down
    /// until `locator-up`.
    LocatorDown {
        rloc: Rloc,
    },
    LocatorUp {
        rloc: Rloc,
    },
    /// A host that an earlier forwarder had. It is taken back and probed, unless it is known.
    RestoreHost(HostPlace),
    /// Put this nonce, or none, in each `lisp` header to `rloc`, in place of map-versions.
    Nonce {
        rloc: Rloc,
        #[serde(default)]
        nonce: Option<Nonce>,
    },
    /// What `lisp` headers of this instance say of our own site. With `version`, they also carry
    /// that of the mapping in use, if it has one.
    SiteStatus {
        iid: Iid,
        #[serde(default)]
        status_bits: Option<u32>,
        #[serde(default)]
        version: Option<u16>,
    },
    /// As `install` for a binding, where the address is an IPv6 router's.
    InstallRouter {
        #[serde(flatten)]
        eid: Eid,
        mac: MacAddr,
    },
    /// Ask on this node's ports for a host that another node needs.
    Search(Eid),
    /// The other nodes that have this subnet of ours. It holds until it is given again.
    SubnetPeers {
        #[serde(flatten)]
        eid: Eid,
        rlocs: Vec<Rloc>,
    },
    /// Gives the host with this MAC a group, whatever the file says; without `sgt`, takes it back.
    SetGroup {
        mac: MacAddr,
        sgt: Option<GroupName>,
    },
    #[serde(other)]
    Unknown,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Iid, Locator};

    fn line(message: &impl Serialize) -> String {
        let mut buffer = Vec::new();
        encode(message, &mut buffer);
        String::from_utf8(buffer).unwrap()
    }

    #[test]
    fn messages_keep_their_spelling() {
        let eid = Eid::host(Iid(100), "10.2.0.7".parse().unwrap());
        let locators = vec![Locator::new("198.18.0.2".parse().unwrap())];
        let install = Command::Install(Mapping::positive(eid, locators));
        let text = r#"{"type":"install","iid":100,"eid":"10.2.0.7/32","locators":[{"address":"198.18.0.2","priority":1,"weight":100}]}"#;
        assert_eq!(line(&install).trim_end(), text);
        assert_eq!(serde_json::from_str::<Command>(text).unwrap(), install);
        assert_eq!(
            line(&Event::Miss { eid, source: None }),
            "{\"type\":\"miss\",\"iid\":100,\"eid\":\"10.2.0.7/32\"}\n"
        );
    }

    #[test]
    fn a_newer_message_type_is_skipped() {
        let event = serde_json::from_str::<Event>(r#"{"type":"later","x":1}"#).unwrap();
        assert_eq!(event, Event::Unknown);
    }
}
