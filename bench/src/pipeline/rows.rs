//! The rows of the table of paths.

use xtr_model::config::Encap;

use super::paths::Path::*;
use super::scene::Plan;
use crate::population::Population::{Ipv4Aggregates, Ipv6Hosts};

/// The row that the others are compared with.
pub const PLAIN: &str = "encapsulate IPv4";

/// Each with the share of the plain row's rate that it should reach. `many` is 100,000 in a real run.
pub fn rows(many: usize) -> Vec<(&'static str, Plan, Option<f64>)> {
    let of = Plan::of;
    let crowded = Plan { mappings: many, hosts: many as u32, ..of(Decapsulate) };
    let campus = vec![
        Encapsulate,
        Encapsulate,
        DefaultRoute,
        DefaultRoute,
        Weighted,
        Ecmp,
        EncapsulateAs(Encap::Lisp),
        FromOutsideRouter,
        BridgeOut,
        Decapsulate,
        Decapsulate,
        Decapsulate,
        BridgeIn,
        ToOutsideRouter,
        Reencapsulate,
    ];
    vec![
        (PLAIN, of(Encapsulate), None),
        ("decapsulate IPv4", of(Decapsulate), None),
        ("encapsulate IPv6", of(Encapsulate).among(Ipv6Hosts), None),
        ("decapsulate IPv6", of(Decapsulate).among(Ipv6Hosts), None),
        ("encapsulate IPv4, no policy", of(EncapsulateUnchecked), None),
        ("bridge into the fabric", of(BridgeOut), None),
        ("bridge from the fabric", of(BridgeIn), None),
        ("encapsulate IPv4, guarded", of(EncapsulateGuarded), None),
        ("bridge into the fabric, guarded", of(BridgeOutGuarded), None),
        ("default route to a PETR", of(DefaultRoute), Some(0.8)),
        ("short prefixes", of(Encapsulate).among(Ipv4Aggregates), Some(0.8)),
        ("encapsulate IPv4 in IPv6", of(EncapsulateInIpv6), Some(0.65)),
        ("encapsulate IPv4 in IPv6, no checksum", of(EncapsulateInIpv6WithoutChecksum), Some(0.85)),
        ("decapsulate, 100,000 hosts and mappings", crowded, Some(0.8)),
        ("100 VLANs into 100 instances", Plan::trunk(vec![Encapsulate; 100]), Some(0.85)),
        ("four weighted locators", of(Weighted), Some(0.85)),
        ("two ECMP uplinks", of(Ecmp), Some(0.85)),
        ("encapsulate as vxlan", of(EncapsulateAs(Encap::Vxlan)), Some(0.85)),
        ("encapsulate as vxlan-gpe", of(EncapsulateAs(Encap::VxlanGpe)), Some(0.85)),
        ("encapsulate as lisp", of(EncapsulateAs(Encap::Lisp)), Some(0.85)),
        ("encapsulate as lisp-gpe", of(EncapsulateAs(Encap::LispGpe)), Some(0.85)),
        ("border, to an outside router", of(ToOutsideRouter), Some(0.7)),
        ("border, from an outside router", of(FromOutsideRouter), Some(0.7)),
        ("re-encapsulate", of(Reencapsulate), Some(0.7)),
        ("bridge, groups by prefix", of(BridgeOutGrouped), Some(0.7)),
        ("source/destination mappings", of(SourceMapping), Some(0.7)),
        ("campus mix, both ways, IMIX", Plan { is_imix: true, ..Plan::trunk(campus) }, Some(0.65)),
        ("flood to 16 peers, each copy", of(Flood), Some(0.5)),
    ]
}
