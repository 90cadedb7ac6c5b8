//! Large sets of distinct EIDs, the same in every run.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

/// Prefix lengths and their shares in percent: mostly subnets, some aggregates, some hosts.
const IPV4_MIX: [(u8, u32); 8] =
    [(16, 1), (20, 4), (22, 10), (23, 10), (24, 55), (26, 5), (28, 5), (32, 10)];
const IPV6_MIX: [(u8, u32); 6] = [(32, 2), (40, 5), (48, 43), (56, 15), (64, 25), (128, 10)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Population {
    Ipv4Hosts,
    Ipv4Mix,
    Ipv6Hosts,
    Ipv6Mix,
    /// From /12 to /20.
    Ipv4Aggregates,
}

impl Population {
    /// Those that have a million members.
    pub const ALL: [Self; 4] = [Self::Ipv4Hosts, Self::Ipv4Mix, Self::Ipv6Hosts, Self::Ipv6Mix];

    pub fn name(self) -> &'static str {
        match self {
            Self::Ipv4Hosts => "IPv4 host routes",
            Self::Ipv4Mix => "IPv4 prefix mix",
            Self::Ipv6Hosts => "IPv6 host routes",
            Self::Ipv6Mix => "IPv6 prefix mix",
            Self::Ipv4Aggregates => "short IPv4 prefixes",
        }
    }

    /// In random order. None overlaps 10.0.0.0/8 or 2001:db8::/32, which are left for the node.
    pub fn prefixes(self, count: usize) -> Vec<IpNet> {
        let mut random = SmallRng::seed_from_u64(1);
        let mut seen = HashSet::with_capacity(count);
        let draws = std::iter::repeat_with(|| self.draw(&mut random));
        draws.filter(|&prefix| seen.insert(prefix)).take(count).collect()
    }

    fn draw(self, random: &mut SmallRng) -> IpNet {
        let mut length = |mix: &[(u8, u32)]| {
            mix.choose_weighted(random, |&(_, share)| share).expect("the shares are positive").0
        };
        let (length, address): (_, IpAddr) = match self {
            // Scattered over one /8.
            Self::Ipv4Hosts => (32, Ipv4Addr::from(11 << 24 | random.random::<u32>() >> 8).into()),
            Self::Ipv4Mix => {
                (length(&IPV4_MIX), Ipv4Addr::from(random.random_range(11 << 24..127 << 24)).into())
            }
            Self::Ipv4Aggregates => (
                random.random_range(12..=20),
                Ipv4Addr::from(random.random_range(11 << 24..127 << 24)).into(),
            ),
            // Random interface identifiers in 4,096 subnets.
            Self::Ipv6Hosts => {
                (128, Ipv6Addr::from(0xfd00 << 112 | random.random::<u128>() >> 52).into())
            }
            // Anywhere in 3000::/12.
            Self::Ipv6Mix => {
                let length = length(&IPV6_MIX);
                (length, Ipv6Addr::from(0x3000 << 112 | random.random::<u128>() >> 12).into())
            }
        };
        IpNet::new_assert(address, length).trunc()
    }
}

/// The locator of a population's `number`th prefix: one of 250 nodes.
pub fn rloc(number: usize) -> IpAddr {
    Ipv4Addr::new(198, 19, 0, (number % 250) as u8 + 1).into()
}
