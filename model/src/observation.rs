//! What `xtr trace` and `xtr capture` ask the forwarder, and what it answers.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Eid, Iid, MacAddr, Rloc, Sgt};

/// A packet passes if its outer headers, or those inside its tunnel, meet all that is given.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct PacketFilter {
    pub interface: Option<String>,
    /// As source or destination.
    pub host: Option<IpNet>,
    pub from: Option<IpNet>,
    pub to: Option<IpNet>,
    /// As source or destination.
    pub mac: Option<MacAddr>,
    pub protocol: Option<u8>,
    /// As source or destination.
    pub port: Option<u16>,
    /// Only packets that are dropped.
    pub dropped: bool,
}

/// A packet to be made up and traced. Nothing is sent, learned or counted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SyntheticPacket {
    pub from: IpAddr,
    pub to: IpAddr,
    pub protocol: u8,
    /// The destination port.
    pub port: u16,
    pub source_port: u16,
    /// Of the IP packet, which may not be fragmented.
    pub size: u16,
    pub ttl: u8,
    /// The tenant interface that it enters by. Without it or `peer`, the port of `from`.
    #[serde(default)]
    pub interface: Option<String>,
    #[serde(default)]
    pub vlan: Option<u16>,
    /// The node that tunnels it here, with the group `sgt`.
    #[serde(default)]
    pub peer: Option<Rloc>,
    #[serde(default)]
    pub sgt: Sgt,
    #[serde(default)]
    pub iid: Option<Iid>,
    /// On a bridged segment, in place of the MAC that `to` is bound to.
    #[serde(default)]
    pub to_mac: Option<MacAddr>,
}

#[deprecated(note = "renamed to `SyntheticPacket`")]
pub type WhatIf = SyntheticPacket;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
pub enum Observed {
    /// Comes first, and then several times a second. `lost` packets matched so far but found no room.
    Watching {
        lost: u64,
    },
    Packet(CapturedPacket),
    Trace(Trace),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CapturedPacket {
    /// Since 1970.
    pub time_us: u64,
    /// Absent on a dropped packet that this node made.
    pub interface: Option<String>,
    pub is_outbound: bool,
    /// The reason, if this is a record of its drop.
    pub drop: Option<String>,
    /// The Ethernet frame.
    #[serde(serialize_with = "to_hex", deserialize_with = "from_hex")]
    pub frame: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trace {
    /// Since 1970.
    pub time_us: u64,
    pub steps: Vec<TraceStep>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TraceStep {
    /// One word that scripts may rely on, unlike `text`.
    pub step: String,
    pub text: String,
    /// The resolved mapping that it names, whose age only the agent knows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mapping: Option<Eid>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub drop: Option<String>,
}

fn to_hex<S: Serializer>(bytes: &[u8], out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(&hex::encode(bytes))
}

fn from_hex<'de, D: Deserializer<'de>>(text: D) -> Result<Vec<u8>, D::Error> {
    hex::decode(String::deserialize(text)?).map_err(serde::de::Error::custom)
}
