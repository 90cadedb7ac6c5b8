//! Locators that say how their tunnel differs from their instance's, as EVPN routes do.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::config::{Encap, Instance};
use crate::{Hop, Locator, MacAddr, Mapping, Rloc, Vni};

/// A mapping as the forwarder keeps it.
pub type TunnelMapping = Mapping<TunnelLocator>;

/// What is absent is taken from the instance, or for `mac` from the mapping.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize)]
pub struct TunnelOptions {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vni: Option<Vni>,
    /// The inner destination MAC of a routed packet.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mac: Option<MacAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encap: Option<Encap>,
}

impl TunnelOptions {
    /// The instance as this locator's node knows it.
    pub fn applied_to(self, instance: Instance) -> Instance {
        let (vni, encap) = (self.vni.unwrap_or(instance.vni), self.encap.unwrap_or(instance.encap));
        Instance { vni, encap, ..instance }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "Fields")]
pub struct TunnelLocator {
    #[serde(flatten)]
    pub locator: Locator,
    #[serde(flatten)]
    pub tunnel: TunnelOptions,
}

/// Reading through `flatten` would buffer each locator, and an owner may send millions.
#[derive(Deserialize)]
struct Fields {
    address: Rloc,
    priority: u8,
    weight: u8,
    #[serde(default)]
    path: Vec<Hop>,
    vni: Option<Vni>,
    mac: Option<MacAddr>,
    encap: Option<Encap>,
}

impl From<Fields> for TunnelLocator {
    fn from(Fields { address, priority, weight, path, vni, mac, encap }: Fields) -> Self {
        let locator = Locator { address, priority, weight, path };
        Self { locator, tunnel: TunnelOptions { vni, mac, encap } }
    }
}

impl From<Locator> for TunnelLocator {
    fn from(locator: Locator) -> Self {
        Self { locator, tunnel: TunnelOptions::default() }
    }
}

impl From<Mapping> for TunnelMapping {
    fn from(Mapping { eid, locators, action, mac, version }: Mapping) -> Self {
        Self { eid, locators: locators.into_iter().map(Into::into).collect(), action, mac, version }
    }
}

impl fmt::Display for TunnelLocator {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let TunnelOptions { vni, mac, encap } = self.tunnel;
        self.locator.fmt(out)?;
        encap.iter().try_for_each(|encap| write!(out, " {}", encap.name()))?;
        vni.iter().try_for_each(|vni| write!(out, " VNI {vni}"))?;
        mac.iter().try_for_each(|mac| write!(out, " MAC {mac}"))
    }
}
