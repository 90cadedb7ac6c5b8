//! A node's tables, and traffic for them.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use anyhow::Result;
use ipnet::IpNet;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use xtr_dataplane::tables::{InterfaceId, NextHop, PortId, Reachability, TableWriter, Tables};
use xtr_model::config::Config;
use xtr_model::views::MappingSource;
use xtr_model::{Eid, Iid, Locator, MacAddr, Mapping};

use super::frames::{BRIDGED_VNI, ROUTED_VNI, mac_of};
use crate::population::{Population, rloc};

pub const UNDERLAY: InterfaceId = InterfaceId(0);
const LOCAL_HOSTS: u32 = 1000;
/// Too long a sequence for a branch predictor to learn.
const MIN_FLOWS: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Path {
    /// With the source's tag, and the policy checked against the destination's.
    Encapsulate,
    EncapsulateUnchecked,
    EncapsulateInIpv6,
    Decapsulate,
    /// These two are with `guard` and `source-guard`.
    EncapsulateGuarded,
    BridgeOutGuarded,
    BridgeOut,
    BridgeIn,
}

impl Path {
    pub fn is_bridged(self) -> bool {
        matches!(self, Self::BridgeOut | Self::BridgeOutGuarded | Self::BridgeIn)
    }

    fn is_guarded(self) -> bool {
        matches!(self, Self::EncapsulateGuarded | Self::BridgeOutGuarded)
    }

    pub fn is_inbound(self) -> bool {
        matches!(self, Self::Decapsulate | Self::BridgeIn)
    }

    fn port(self) -> PortId {
        PortId(self.is_bridged().into())
    }

    pub fn tenant(self) -> InterfaceId {
        InterfaceId(1 + self.port().0)
    }
}

pub struct Traffic {
    pub path: Path,
    pub tables: Arc<Tables>,
    /// Remote addresses in random order, each mapping as often as any other.
    pub remotes: Vec<IpAddr>,
}

pub struct Scene {
    pub traffic: Traffic,
    pub writer: TableWriter,
    pub prefixes: Vec<IpNet>,
    /// Changes made so far.
    pub changes: usize,
}

/// One of the node's own hosts, of `peer`'s family.
pub fn local_host(number: u32, peer: IpAddr) -> IpAddr {
    let number = 2 + number % LOCAL_HOSTS;
    match peer {
        IpAddr::V4(_) => Ipv4Addr::from(0x0a01_0000 + number).into(),
        IpAddr::V6(_) => Ipv6Addr::from(0x2001_0db8_0001 << 80 | u128::from(number)).into(),
    }
}

/// Both ports' hosts have tag 10 and all remote hosts tag 20. Traffic is UDP to port 5001, so each
/// packet is tried against a rule that it misses, and then passes by one that it matches.
fn config(path: Path) -> String {
    let guards = format!("guard = {0}, source-guard = {0}", path.is_guarded());
    let mut text = format!(
        r#"
        underlay = {{ interfaces = ["up"] }}
        vrf = [{{ name = "red", iid = {ROUTED_VNI} }}]
        segment = [
            {{ name = "routed", vrf = "red", gateways = ["10.1.0.1/16", "2001:db8:1::1/64"], {guards} }},
            {{ name = "bridged", iid = {BRIDGED_VNI}, learn = false, {guards} }},
        ]
        port = [
            {{ interface = "routed", segment = "routed", sgt = 10 }},
            {{ interface = "bridged", segment = "bridged", sgt = 10 }},
        ]
        "#
    );
    if path == Path::EncapsulateUnchecked {
        return text;
    }
    text += "[policy]\ndefault = 'deny'\n";
    for (from, to) in (30..60).map(|other| (other, 20)).chain([(10, 20), (20, 10)]) {
        text += &format!(
            "[[policy.rule]]\nfrom = {from}\nto = {to}\naction = 'deny'\nprotocol = 'tcp'\nports = [22]\n"
        );
        text += &format!("[[policy.rule]]\nfrom = {from}\nto = {to}\naction = 'permit'\n");
    }
    if !path.is_bridged() {
        for (prefix, sgt) in
            [("0.0.0.0/0", 20), ("::/0", 20), ("10.1.0.0/16", 10), ("2001:db8:1::/64", 10)]
        {
            text += &format!("[[policy.group]]\nprefix = '{prefix}'\nsgt = {sgt}\n");
        }
    }
    text
}

impl Scene {
    pub fn new(path: Path, population: Population, count: usize) -> Result<Self> {
        let writer = TableWriter::new(&Config::parse(&config(path))?)?;
        let prefixes = population.prefixes(count);
        let mut random = SmallRng::seed_from_u64(2);
        let flows = prefixes.iter().cycle().take(count.max(MIN_FLOWS));
        let mut remotes: Vec<_> =
            flows.map(|prefix| address_in(*prefix, random.random())).collect();
        remotes.shuffle(&mut random);

        let traffic = Traffic { path, tables: writer.tables().clone(), remotes };
        let mut scene = Self { traffic, writer, prefixes, changes: 0 };
        for number in 0..LOCAL_HOSTS {
            let address = local_host(number, scene.prefixes[0].addr());
            if path.is_bridged() {
                scene.writer.add_station(path.port(), mac_of(address))?;
            }
            if !path.is_bridged() || path.is_guarded() {
                scene.writer.add_host(path.port(), mac_of(address), address)?;
            }
        }
        for number in 0..count {
            scene.install(scene.prefixes[number], number)?;
        }
        scene.resolve_next_hops();
        Ok(scene)
    }

    fn install(&mut self, prefix: IpNet, number: usize) -> Result<()> {
        let mapping = mapping(self.traffic.path, prefix, number);
        Ok(self.writer.install(mapping, MappingSource::Resolved)?)
    }

    fn resolve_next_hops(&mut self) {
        for (peer, _) in self.writer.take_changed_peers() {
            let source = if peer.is_ipv4() {
                Ipv4Addr::new(198, 18, 0, 1).into()
            } else {
                in_ipv6(Ipv4Addr::LOCALHOST.into())
            };
            let (own_mac, neighbor_mac) =
                (MacAddr([2, 0, 0, 0, 0, 1]), MacAddr([2, 0, 0, 0, 0, 2]));
            let hop = NextHop {
                interface: UNDERLAY,
                own_mac,
                neighbor_mac,
                source,
                mtu: 1600,
                weight: 1,
            };
            self.writer.set_reachability(peer, Reachability::Via(vec![hop]));
        }
        self.writer.commit();
    }

    /// Gives the right locator for an address by the plainest longest-prefix match there is.
    pub fn oracle(&self) -> impl Fn(IpAddr) -> Option<IpAddr> {
        let numbers: HashMap<IpNet, usize> = self.prefixes.iter().copied().zip(0..).collect();
        let path = self.traffic.path;
        move |address| {
            let mut covering = std::iter::successors(Some(IpNet::from(address)), IpNet::supernet);
            covering.find_map(|prefix| numbers.get(&prefix)).map(|&number| locator(path, number))
        }
    }
}

pub fn mapping(path: Path, prefix: IpNet, number: usize) -> Mapping {
    let eid = if path.is_bridged() {
        Eid::mac(Iid(BRIDGED_VNI), mac_of(prefix.addr()))
    } else {
        Eid::prefix(Iid(ROUTED_VNI), prefix)
    };
    Mapping::positive(eid, vec![Locator::new(locator(path, number))])
}

fn locator(path: Path, number: usize) -> IpAddr {
    if path == Path::EncapsulateInIpv6 { in_ipv6(rloc(number)) } else { rloc(number) }
}

fn in_ipv6(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(address) => {
            Ipv6Addr::from(0x2001_0db8_00ff << 80 | u128::from(address.to_bits())).into()
        }
        IpAddr::V6(_) => address,
    }
}

fn address_in(prefix: IpNet, random: u128) -> IpAddr {
    match prefix {
        IpNet::V4(prefix) => {
            (prefix.network() | Ipv4Addr::from(random as u32) & prefix.hostmask()).into()
        }
        IpNet::V6(prefix) => (prefix.network() | Ipv6Addr::from(random) & prefix.hostmask()).into(),
    }
}
