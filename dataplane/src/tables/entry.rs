//! The keys and values of the lookup tables.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use xtr_model::config::Config;
use xtr_model::{EidAddress, MacAddr};

use super::exact::Key;
use super::prefixes::{Prefix, VALUE_BITS};
use super::topology::TableId;
use super::{MAX_HOSTS, MAX_NEXT_HOP_GROUPS, View};

/// Set in either half of an [`Entry`]: its next packet is reported to the writer.
const WATCHED: u32 = 1 << (VALUE_BITS - 1);
const _: () =
    assert!(MAX_NEXT_HOP_GROUPS <= WATCHED as usize && MAX_HOSTS < Local::AWAY.0 as usize);

/// What is known of one address. One lookup serves as both FIB and map-cache, and since each has
/// its own half, a local host wins over a mapping in whichever order the two arrive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Entry {
    pub route: Route,
    pub local: Local,
}

impl From<u64> for Entry {
    #[inline(always)]
    fn from(bits: u64) -> Self {
        Self { local: Local((bits >> 32) as u32), route: Route(bits as u32) }
    }
}

impl From<Entry> for u64 {
    fn from(entry: Entry) -> Self {
        u64::from(entry.local.0) << 32 | u64::from(entry.route.0)
    }
}

/// The index of a host plus one, or one of the constants.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Local(pub(super) u32);

impl Local {
    pub const NONE: Self = Self(0);
    /// One of this node's own addresses.
    pub const GATEWAY: Self = Self(WATCHED - 1);
    /// It was here and has moved.
    pub const AWAY: Self = Self(WATCHED - 2);
}

/// The index of a next-hop group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Route(pub(super) u32);

impl Route {
    pub const NONE: Self = Self(0);

    pub fn unwatched(self) -> Self {
        self.watched(false)
    }
}

macro_rules! watchable {
    ($($name:ty),*) => {$(
        impl $name {
            #[inline(always)]
            pub fn is_watched(self) -> bool {
                self.0 & WATCHED != 0
            }

            #[inline(always)]
            pub(super) fn index(self) -> usize {
                (self.0 & !WATCHED) as usize
            }

            pub(super) fn watched(self, watched: bool) -> Self {
                Self(self.0 & !WATCHED | if watched { WATCHED } else { 0 })
            }
        }
    )*};
}
watchable!(Local, Route);

/// A single address of any kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Address {
    Ip(IpAddr),
    Mac(MacAddr),
}

impl<Ip: Into<IpAddr>> From<Ip> for Address {
    fn from(address: Ip) -> Self {
        Self::Ip(address.into())
    }
}

impl From<Address> for EidAddress {
    fn from(address: Address) -> Self {
        match address {
            Address::Ip(address) => Self::Ip(address.into()),
            Address::Mac(mac) => Self::Mac(mac),
        }
    }
}

impl Address {
    pub fn ip(self) -> Option<IpAddr> {
        if let Self::Ip(address) = self { Some(address) } else { None }
    }

    /// The address of a host route or MAC, or else the shorter prefix.
    pub fn of(eid: EidAddress) -> Result<Self, IpNet> {
        match eid {
            EidAddress::Mac(mac) => Ok(Self::Mac(mac)),
            EidAddress::Ip(prefix) if prefix.prefix_len() == prefix.max_prefix_len() => {
                Ok(Self::Ip(prefix.addr()))
            }
            EidAddress::Ip(prefix) => Err(prefix),
            EidAddress::Flow(flow) => Err(flow.destination),
        }
    }
}

// A key's first word: this mark so that it is never zero, the kind, the table, and 48 address bits.
const OCCUPIED: u64 = 1 << 63;
const IS_MAC: u64 = 1 << 62;
const TABLE_SHIFT: u32 = 48;

#[inline(always)]
fn table_word(table: TableId) -> u64 {
    OCCUPIED | u64::from(table.0) << TABLE_SHIFT
}

#[inline(always)]
pub(super) fn v4_key(table: TableId, address: Ipv4Addr) -> Key<1> {
    [table_word(table) | u64::from(u32::from_le_bytes(address.octets()))]
}

#[inline(always)]
pub(super) fn mac_key(table: TableId, mac: MacAddr) -> Key<1> {
    [table_word(table) | IS_MAC | mac.to_bits()]
}

#[inline(always)]
pub(super) fn v6_key(table: TableId, address: Ipv6Addr) -> Key<3> {
    let bits = u128::from_le_bytes(address.octets());
    [table_word(table), bits as u64, (bits >> 64) as u64]
}

fn table_of(word: u64) -> TableId {
    TableId(((word & !(OCCUPIED | IS_MAC)) >> TABLE_SHIFT) as u16)
}

pub(super) fn from_narrow_key([word]: Key<1>) -> (TableId, Address) {
    let is_mac = word & IS_MAC != 0;
    (
        table_of(word),
        if is_mac {
            Address::Mac(MacAddr::from_bits(word))
        } else {
            (word as u32).to_le_bytes().into()
        },
    )
}

pub(super) fn from_wide_key([word, low, high]: Key<3>) -> (TableId, Address) {
    (table_of(word), (u128::from(high) << 64 | u128::from(low)).to_le_bytes().into())
}

/// Each table has one trie for IPv4 and one for IPv6.
#[inline(always)]
pub(super) fn trie_key(table: TableId, address: IpAddr) -> (usize, u128) {
    match address {
        IpAddr::V4(address) => (table.index() * 2, u128::from(address.to_bits()) << 96),
        IpAddr::V6(address) => (table.index() * 2 + 1, address.to_bits()),
    }
}

/// Routes to outside routers have tries of their own, after those of all mappings.
pub(super) fn outside_trie_key(table: TableId, address: IpAddr) -> (usize, u128) {
    let (root, bits) = trie_key(table, address);
    (root + FIRST_OUTSIDE_ROOT, bits)
}

pub(super) const FIRST_OUTSIDE_ROOT: usize = 2 * Config::MAX_INSTANCES;

pub(super) fn from_trie_key(root: usize, Prefix { bits, len }: Prefix) -> (TableId, IpNet) {
    let address: IpAddr = if root.is_multiple_of(2) {
        Ipv4Addr::from_bits((bits >> 96) as u32).into()
    } else {
        Ipv6Addr::from_bits(bits).into()
    };
    (TableId((root % FIRST_OUTSIDE_ROOT / 2) as u16), IpNet::new_assert(address, len))
}

/// An address whose kind is known at compile time.
pub trait Lookup: Copy {
    fn is_table_large(view: &View<'_>) -> bool;
    /// Whether the prefixes have outgrown it.
    fn is_table_mostly_missed(view: &View<'_>) -> bool;
    fn may_have_entry(self, view: &View<'_>, table: TableId) -> bool;
    fn prefetch(self, view: &View<'_>, table: TableId);
    /// As [`Self::prefetch`], but it waits.
    fn touch(self, view: &View<'_>, table: TableId);
    fn entry(self, view: &View<'_>, table: TableId) -> Entry;
}

macro_rules! lookup {
    ($($address:ty: $key:ident in $table:ident),*) => {$(
        impl Lookup for $address {
            #[inline(always)]
            fn is_table_large(view: &View<'_>) -> bool {
                view.$table.is_large()
            }

            #[inline(always)]
            fn is_table_mostly_missed(view: &View<'_>) -> bool {
                view.shortcuts.slot_count() > view.$table.slot_count()
            }

            #[inline(always)]
            fn may_have_entry(self, view: &View<'_>, table: TableId) -> bool {
                view.$table.may_hold($key(table, self))
            }

            #[inline(always)]
            fn prefetch(self, view: &View<'_>, table: TableId) {
                view.$table.prefetch($key(table, self));
            }

            #[inline(always)]
            fn touch(self, view: &View<'_>, table: TableId) {
                view.$table.touch($key(table, self));
            }

            #[inline(always)]
            fn entry(self, view: &View<'_>, table: TableId) -> Entry {
                view.$table.get($key(table, self)).into()
            }
        }
    )*};
}
lookup!(Ipv4Addr: v4_key in narrow, MacAddr: mac_key in narrow, Ipv6Addr: v6_key in wide);
