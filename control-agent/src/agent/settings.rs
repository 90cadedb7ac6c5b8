//! The part of the configuration that the agent acts on.

use std::net::IpAddr;
use std::time::Duration;

use ahash::{AHashMap, AHashSet};
use xtr_model::config::Config;
use xtr_model::{Iid, Locator};
use xtr_wire::control::{MacAfi, XtrIdentity};

#[derive(Default)]
pub struct Settings {
    pub has_mapping_system: bool,
    pub resolvers: Vec<IpAddr>,
    pub request_rate: u32,
    pub register_interval: Duration,
    pub ttl_minutes: u32,
    pub mac_afi: MacAfi,
    pub identity: XtrIdentity,
    pub petrs: AHashMap<Iid, Vec<Locator>>,
    /// Bridged instances whose replication list is configured.
    pub static_flood: AHashSet<Iid>,
}

impl Settings {
    pub fn new(config: &Config) -> Self {
        let Some(mapping) = &config.mapping else { return Self::default() };
        let bridged = config.segments.iter().filter_map(|segment| segment.bridging.as_ref());
        let mac_48 = mapping.mac_afi == MacAfi::Mac48 as u16;
        Self {
            has_mapping_system: true,
            resolvers: mapping.resolvers.clone(),
            request_rate: mapping.request_rate,
            register_interval: mapping.register_interval,
            ttl_minutes: mapping.ttl_minutes,
            mac_afi: if mac_48 { MacAfi::Mac48 } else { MacAfi::Ieee802 },
            identity: XtrIdentity { xtr_id: rand::random(), site_id: 0 },
            petrs: (config.vrfs.iter())
                .map(|vrf| (vrf.instance.iid, vrf.petr.iter().copied().map(Locator::new).collect()))
                .collect(),
            static_flood: bridged
                .filter(|bridging| !bridging.flood.is_empty())
                .map(|bridging| bridging.instance.iid)
                .collect(),
        }
    }
}
