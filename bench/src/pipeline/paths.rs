//! The ways through a node that are measured, and the configuration that each needs.

use std::fmt::Write;

use xtr_dataplane::tables::{InterfaceId, PortId};
use xtr_model::config::Encap;

pub const UPLINKS: [InterfaceId; 2] = [InterfaceId(0), InterfaceId(1)];
pub const TENANT: InterfaceId = InterfaceId(2);
pub const FLOOD_PEERS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Path {
    /// With the source's tag, and the policy checked against the destination's.
    Encapsulate,
    EncapsulateUnchecked,
    EncapsulateInIpv6,
    EncapsulateInIpv6WithoutChecksum,
    EncapsulateAs(Encap),
    Decapsulate,
    /// These two are with `guard` and `source-guard`.
    EncapsulateGuarded,
    BridgeOutGuarded,
    BridgeOut,
    BridgeIn,
    /// To addresses that only a mapping of `0.0.0.0/0` covers.
    DefaultRoute,
    /// Each mapping has four locators of different weights.
    Weighted,
    /// Each locator is reached through both uplinks.
    Ecmp,
    ToOutsideRouter,
    FromOutsideRouter,
    Reencapsulate,
    /// Bridged, with both groups given by prefix.
    BridgeOutGrouped,
    SourceMapping,
    Flood,
}

impl Path {
    pub fn is_bridged(self) -> bool {
        use Path::*;
        matches!(self, BridgeOut | BridgeOutGuarded | BridgeIn | BridgeOutGrouped | Flood)
    }

    pub fn is_guarded(self) -> bool {
        matches!(self, Self::EncapsulateGuarded | Self::BridgeOutGuarded)
    }

    pub fn is_border(self) -> bool {
        matches!(self, Self::ToOutsideRouter | Self::FromOutsideRouter)
    }

    pub fn arrives_in_tunnel(self) -> bool {
        self == Self::Reencapsulate || !self.leaves_in_tunnel()
    }

    pub fn leaves_in_tunnel(self) -> bool {
        !matches!(self, Self::Decapsulate | Self::BridgeIn | Self::ToOutsideRouter)
    }

    pub fn has_ipv6_underlay(self) -> bool {
        matches!(self, Self::EncapsulateInIpv6 | Self::EncapsulateInIpv6WithoutChecksum)
    }

    pub fn encap(self) -> Encap {
        if let Self::EncapsulateAs(encap) = self { encap } else { Encap::VxlanGbp }
    }

    /// Whether the node knows the destination's group, and so applies the policy itself.
    pub fn has_groups(self) -> bool {
        match self {
            Self::BridgeOutGrouped => true,
            Self::EncapsulateUnchecked | Self::DefaultRoute => false,
            _ => !self.is_bridged() && !self.is_border(),
        }
    }
}

/// One instance and its port, with traffic of one kind.
#[derive(Clone, Copy, Debug)]
pub struct Instance {
    pub path: Path,
    pub port: PortId,
    pub vlan: Option<u16>,
    pub hosts: u32,
}

impl Instance {
    pub fn vni(self) -> u32 {
        100 + u32::from(self.port.0)
    }

    fn config(self) -> String {
        let (path, vni) = (self.path, self.vni());
        let mut text = format!("[[port]]\ninterface = 'tenant'\nsegment = 's{vni}'\nsgt = 10\n");
        text.extend(self.vlan.map(|vlan| format!("vlan = {vlan}\n")));
        if path == Path::Flood {
            text += "storm-limit = 100000000\n";
        }
        _ = writeln!(text, "[[segment]]\nname = 's{vni}'");
        if path.is_guarded() {
            text += "guard = true\nsource-guard = true\n";
        }
        if path.is_bridged() {
            let peers = (0..FLOOD_PEERS).filter(|_| path == Path::Flood);
            let peers: Vec<_> = peers.map(|it| crate::population::rloc(it).to_string()).collect();
            _ = writeln!(text, "iid = {vni}\nlearn = false\nflood = {peers:?}");
        } else {
            let (encap, is_rtr) = (path.encap().name(), path == Path::Reencapsulate);
            _ = writeln!(
                text,
                "vrf = 'v{vni}'\ngateways = ['10.1.0.1/14', '2001:db8:1::1/64']\nhandoff = {}\n\
                 [[vrf]]\nname = 'v{vni}'\niid = {vni}\nencap = '{encap}'\nrtr = {is_rtr}",
                path.is_border()
            );
        }
        if path == Path::ToOutsideRouter {
            _ = writeln!(text, "[[route]]\nvrf = 'v{vni}'\nprefix = '0.0.0.0/0'\nvia = '10.1.0.2'");
        }
        let groups =
            [("0.0.0.0/0", 20), ("::/0", 20), ("10.0.0.0/14", 10), ("2001:db8:1::/64", 10)];
        for (prefix, sgt) in groups.into_iter().filter(|_| path.has_groups()) {
            _ = writeln!(text, "[[policy.group]]\niid = {vni}\nprefix = '{prefix}'\nsgt = {sgt}");
        }
        text
    }
}

/// All local hosts have tag 10 and all remote hosts tag 20. Traffic is UDP to port 5001, so each
/// packet is tried against a rule that it misses, and then passes by one that it matches.
pub fn config(instances: &[Instance]) -> String {
    let has = |path| instances.iter().any(|instance| instance.path == path);
    let mut text = format!(
        "underlay = {{ interfaces = ['up1', 'up2'], ipv6-send-zero-checksum = {} }}\n",
        has(Path::EncapsulateInIpv6WithoutChecksum)
    );
    if !has(Path::EncapsulateUnchecked) {
        text += "[policy]\ndefault = 'deny'\n";
        for (from, to) in (30..60).map(|other| (other, 20)).chain([(10, 20), (20, 10)]) {
            let rule = format!("[[policy.rule]]\nfrom = {from}\nto = {to}");
            _ = writeln!(text, "{rule}\naction = 'deny'\nprotocol = 'tcp'\nports = [22]");
            _ = writeln!(text, "{rule}\naction = 'permit'");
        }
    }
    text.extend(instances.iter().map(|instance| instance.config()));
    text
}
