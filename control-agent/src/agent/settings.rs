//! The part of the configuration that the agent acts on.

use std::collections::BTreeSet;
use std::time::Duration;

use ahash::{AHashMap, AHashSet};
use xtr_model::config::{Config, Encap, Hints, Instance, Probing, ResolverKey, Vrf};
use xtr_model::{Eid, EidAddress, Iid, Locator, Mapping};
use xtr_wire::control::{MacAfi, XtrIdentity};

#[derive(Default)]
pub struct Settings {
    pub has_mapping_system: bool,
    pub request_rate: u32,
    pub register_interval: Duration,
    pub ttl_minutes: u32,
    pub mac_afi: MacAfi,
    pub identity: XtrIdentity,
    pub resolver_key: Option<ResolverKey>,
    pub subscribe: bool,
    pub unsigned_publications: bool,
    pub lisp_sec: bool,
    pub hints: Hints,
    pub probing: Probing,
    /// The instances that are left to us, unless all are.
    pub wanted: Option<BTreeSet<Iid>>,
    /// Only the wanted ones, as in `bridged`.
    pub vrfs: AHashMap<Iid, Vrf>,
    /// Those of our gateways.
    pub subnets: AHashSet<Eid>,
    /// Those where silent hosts may be. A site with `locators` has its own ways.
    pub served_subnets: BTreeSet<Eid>,
    pub bridged: AHashSet<Iid>,
    /// Bridged instances whose replication list is configured.
    pub static_flood: AHashSet<Iid>,
    pub statics: AHashMap<Eid, Mapping>,
    /// `[[database]]`, each with its own locators or none.
    pub database: AHashMap<Eid, Vec<Locator>>,
    /// The source/destination EIDs among them. Of nested ones, the inner sorts last.
    pub own_flows: BTreeSet<Eid>,
}

impl Settings {
    pub fn new(config: &Config, default_xtr_id: u128) -> Self {
        let bridged = config.segments.iter().filter_map(|segment| segment.bridging.as_ref());
        let is_ours = |Instance { control, .. }: Instance| match config.mapping {
            Some(_) => control.lisp,
            None => !control.channel,
        };
        let bridged = bridged.filter(|bridging| is_ours(bridging.instance));
        let vrfs = config.vrfs.iter().filter(|vrf| is_ours(vrf.instance));
        let ours = config.instances().filter(|&it| is_ours(it)).map(|instance| instance.iid);
        let with_ports = BTreeSet::from_iter(config.ports.iter().map(|port| port.segment));
        let alone = Self {
            wanted: (!config.instances().all(is_ours)).then(|| ours.collect()),
            probing: config.probing,
            ttl_minutes: 1,
            vrfs: vrfs.map(|vrf| (vrf.instance.iid, vrf.clone())).collect(),
            subnets: (config.segments.iter().filter_map(|segment| segment.routing.as_ref()))
                .flat_map(|routing| {
                    let iid = config.vrfs[routing.vrf].instance.iid;
                    routing.gateways.iter().map(move |&gateway| Eid::prefix(iid, gateway))
                })
                .collect(),
            served_subnets: (with_ports
                .into_iter()
                .filter_map(|it| config.segments[it].routing.as_ref()))
            .map(|routing| (routing, &config.vrfs[routing.vrf]))
            .filter(|(routing, vrf)| {
                !routing.handoff && vrf.locators.is_empty() && is_ours(vrf.instance)
            })
            .flat_map(|(routing, vrf)| {
                routing.gateways.iter().map(|&it| Eid::prefix(vrf.instance.iid, it))
            })
            .filter(|subnet| !subnet.is_host())
            .collect(),
            bridged: bridged.clone().map(|bridging| bridging.instance.iid).collect(),
            static_flood: bridged
                .filter(|bridging| !bridging.flood.is_empty())
                .map(|bridging| bridging.instance.iid)
                .collect(),
            statics: config.statics.iter().map(|fixed| (fixed.eid, fixed.clone())).collect(),
            database: config.database.iter().map(|own| (own.eid, own.locators.clone())).collect(),
            own_flows: (config.database.iter().map(|own| own.eid))
                .filter(|eid| matches!(eid.address, EidAddress::Flow(_)))
                .collect(),
            ..Self::default()
        };
        let Some(mapping) = &config.mapping else { return alone };
        Self {
            has_mapping_system: true,
            request_rate: mapping.request_rate,
            register_interval: mapping.register_interval,
            ttl_minutes: mapping.ttl_minutes,
            mac_afi: mapping.mac_afi,
            identity: XtrIdentity {
                xtr_id: mapping.xtr_id.unwrap_or(default_xtr_id),
                site_id: mapping.site_id,
            },
            resolver_key: mapping.resolver_key.clone(),
            subscribe: mapping.subscribe,
            unsigned_publications: mapping.unsigned_publications,
            lisp_sec: mapping.lisp_sec,
            hints: mapping.hints,
            ..alone
        }
    }

    pub fn has_instance(&self, iid: Iid) -> bool {
        self.vrfs.contains_key(&iid) || self.bridged.contains(&iid)
    }

    /// Whether the instance's `control` leaves it to another owner.
    pub fn is_anothers(&self, iid: Iid) -> bool {
        self.wanted.as_ref().is_some_and(|wanted| !wanted.contains(&iid))
    }

    pub fn petrs(&self, iid: Iid) -> Vec<Locator> {
        self.vrfs
            .get(&iid)
            .into_iter()
            .flat_map(|vrf| &vrf.petr)
            .copied()
            .map(Locator::new)
            .collect()
    }

    /// Only the `lisp` header has room for hints.
    pub fn hints_in(&self, iid: Iid) -> Hints {
        let has_room = self.vrfs.get(&iid).is_some_and(|vrf| vrf.instance.encap == Encap::Lisp);
        if has_room { self.hints } else { Hints::default() }
    }
}
