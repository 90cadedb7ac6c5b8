//! A node's tables, and traffic for them.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use anyhow::Result;
use ipnet::{IpNet, Ipv4Net};
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use xtr_dataplane::tables::{NextHop, PortId, Reachability, TableWriter, Tables};
use xtr_model::config::Config;
use xtr_model::views::MappingSource;
use xtr_model::{Eid, Flow, Iid, Locator, MacAddr, Mapping};

use super::frames::mac_of;
use super::paths::{FLOOD_PEERS, Instance, Path, UPLINKS, config};
use crate::population::{Population, rloc};

/// Too long a sequence for a branch predictor to learn.
const MIN_FLOWS: usize = 1 << 16;
const WEIGHTS: [u8; 4] = [10, 20, 30, 40];
/// Equal-cost paths are a matter of the locator, so these have locators of their own.
const ECMP_LOCATORS: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(198, 19, 2, 0), 24);

/// What a scene has. Several paths share a trunk, and divide the hosts and mappings among them.
#[derive(Clone)]
pub struct Plan {
    pub paths: Vec<Path>,
    pub population: Population,
    pub mappings: usize,
    pub hosts: u32,
    pub is_imix: bool,
}

impl Plan {
    pub const SMALL: usize = 1000;

    pub fn of(path: Path) -> Self {
        Self::trunk(vec![path])
    }

    pub fn trunk(paths: Vec<Path>) -> Self {
        let (mappings, hosts) = (Self::SMALL, Self::SMALL as u32);
        Self { paths, population: Population::Ipv4Hosts, mappings, hosts, is_imix: false }
    }

    pub fn among(self, population: Population) -> Self {
        Self { population, ..self }
    }
}

pub struct Traffic {
    pub instances: Vec<Instance>,
    pub tables: Arc<Tables>,
    /// Remote addresses in random order, each mapping as often as any other. With each is the
    /// number of its instance. First are those of packets from a port, and then those from a tunnel.
    pub remotes: Vec<Vec<(IpAddr, u16)>>,
    pub is_imix: bool,
}

pub struct Scene {
    pub traffic: Traffic,
    pub writer: TableWriter,
    pub prefixes: Vec<IpNet>,
    /// Changes made so far.
    pub changes: usize,
}

/// One of a instance's own hosts, of `peer`'s family.
pub fn local_host(instance: Instance, number: u32, peer: IpAddr) -> IpAddr {
    let number = 2 + number % instance.hosts;
    match peer {
        IpAddr::V4(_) => Ipv4Addr::from(0x0a01_0000 + number).into(),
        IpAddr::V6(_) => Ipv6Addr::from(0x2001_0db8_0001 << 80 | u128::from(number)).into(),
    }
}

impl Scene {
    pub fn new(plan: &Plan) -> Result<Self> {
        let count = plan.paths.len();
        let instance = |(number, &path)| Instance {
            path,
            port: PortId(number),
            vlan: (count > 1).then_some(number + 1),
            hosts: plan.hosts / count as u32,
        };
        let instances: Vec<_> = (0..).zip(&plan.paths).map(instance).collect();
        let mut writer = TableWriter::new(&Config::parse(&config(&instances))?)?;
        let prefixes = plan.population.prefixes(plan.mappings);
        for (number, &prefix) in prefixes.iter().enumerate() {
            let instance = instances[number % count];
            if instance.path != Path::ToOutsideRouter {
                writer.install(mapping(instance, prefix, number), MappingSource::Resolved)?;
            }
        }
        for &instance in &instances {
            add_hosts(&mut writer, instance, prefixes[0].addr())?;
            if instance.path == Path::DefaultRoute {
                writer.install(mapping(instance, IpNet::default(), 0), MappingSource::Resolved)?;
            }
        }
        resolve_next_hops(&mut writer);
        let (tables, remotes) = (writer.tables().clone(), remotes(&instances, &prefixes));
        let traffic = Traffic { instances, tables, remotes, is_imix: plan.is_imix };
        Ok(Self { traffic, writer, prefixes, changes: 0 })
    }

    /// Gives the right locators for an address by the plainest longest-prefix match there is.
    pub fn oracle(&self) -> impl Fn(Instance, IpAddr) -> Vec<IpAddr> {
        let instances = self.traffic.instances.len();
        let numbered = self.prefixes.iter().zip(0..);
        let numbers: HashMap<(usize, IpNet), usize> =
            numbered.map(|(&prefix, number)| ((number % instances, prefix), number)).collect();
        move |instance, address| {
            let mut covering = std::iter::successors(Some(IpNet::from(address)), IpNet::supernet);
            let number = covering.find_map(|prefix| numbers.get(&(instance.port.0.into(), prefix)));
            let number = number.copied().or((instance.path == Path::DefaultRoute).then_some(0));
            let locators = number.into_iter().flat_map(|number| locators(instance.path, number));
            match instance.path {
                Path::Flood => (0..FLOOD_PEERS).map(rloc).collect(),
                _ => locators.map(|locator| locator.address).collect(),
            }
        }
    }
}

fn remotes(instances: &[Instance], prefixes: &[IpNet]) -> Vec<Vec<(IpAddr, u16)>> {
    let (mut random, mut remotes) = (SmallRng::seed_from_u64(2), vec![Vec::new(), Vec::new()]);
    let internet = IpNet::new_assert(Ipv4Addr::new(128, 0, 0, 0).into(), 3);
    for (number, &prefix) in prefixes.iter().enumerate().cycle().take(prefixes.len().max(MIN_FLOWS))
    {
        let Instance { path, port, .. } = instances[number % instances.len()];
        let is_outside = matches!(path, Path::DefaultRoute | Path::ToOutsideRouter);
        let address = address_in(if is_outside { internet } else { prefix }, random.random());
        remotes[usize::from(path.arrives_in_tunnel())].push((address, port.0));
    }
    remotes.retain(|it| !it.is_empty());
    remotes.iter_mut().for_each(|it| it.shuffle(&mut random));
    remotes
}

fn add_hosts(writer: &mut TableWriter, instance: Instance, peer: IpAddr) -> Result<()> {
    // A border's only neighbour is its router.
    for number in 0..if instance.path.is_border() { 1 } else { instance.hosts } {
        let address = local_host(instance, number, peer);
        if instance.path.is_bridged() {
            writer.add_station(instance.port, mac_of(address))?;
        }
        if !instance.path.is_bridged() || instance.path.is_guarded() {
            writer.add_host(instance.port, mac_of(address), address)?;
        }
    }
    Ok(())
}

fn resolve_next_hops(writer: &mut TableWriter) {
    for (peer, _) in writer.take_changed_peers() {
        let source = if peer.is_ipv4() {
            Ipv4Addr::new(198, 18, 0, 1).into()
        } else {
            in_ipv6(Ipv4Addr::LOCALHOST.into())
        };
        let (own_mac, neighbor_mac) = (MacAddr([2, 0, 0, 0, 0, 1]), MacAddr([2, 0, 0, 0, 0, 2]));
        let hop =
            |&interface| NextHop { interface, own_mac, neighbor_mac, source, mtu: 1600, weight: 1 };
        let count = if IpNet::from(ECMP_LOCATORS).contains(&peer) { 2 } else { 1 };
        writer
            .set_reachability(peer, Reachability::Via(UPLINKS[..count].iter().map(hop).collect()));
    }
    writer.commit();
}

pub fn mapping(instance: Instance, prefix: IpNet, number: usize) -> Mapping {
    let iid = Iid(instance.vni());
    let eid = match instance.path {
        Path::SourceMapping => {
            let source = IpNet::new_assert(Ipv4Addr::new(10, 1, 0, 0).into(), 16);
            Eid::flow(iid, Flow { source, destination: prefix })
        }
        path if path.is_bridged() => Eid::mac(iid, mac_of(prefix.addr())),
        _ => Eid::prefix(iid, prefix),
    };
    Mapping::positive(eid, locators(instance.path, number))
}

fn locators(path: Path, number: usize) -> Vec<Locator> {
    let weighted = |(at, &weight)| Locator { weight, ..Locator::new(rloc(number + at)) };
    match path {
        Path::Weighted => WEIGHTS.iter().enumerate().map(weighted).collect(),
        Path::Ecmp => {
            let address = ECMP_LOCATORS.network() | Ipv4Addr::from(number as u32 % 250 + 1);
            vec![Locator::new(address.into())]
        }
        _ if path.has_ipv6_underlay() => vec![Locator::new(in_ipv6(rloc(number)))],
        _ => vec![Locator::new(rloc(number))],
    }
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
