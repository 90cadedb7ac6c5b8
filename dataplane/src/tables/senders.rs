//! A quick way to the local hosts whose packets need no report.
//!
//! The exact tables say the same, but there the hosts lie scattered among all the mappings. Here a
//! host's place follows from the last bits of its address, so a subnet's hosts lie side by side and
//! never collide. Of two that do, the later has the place, and the other is looked up the long way.

use std::net::IpAddr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use xtr_model::Sgt;
use zerocopy::FromZeros;

use super::{Address, MAX_HOSTS, PortId};
use crate::memory::HugeArray;

const PLACES: usize = 1 << 18;

/// A port, a MAC and an address together. The port implies the table.
#[derive(Clone, Copy)]
pub(super) struct Key {
    words: [u64; 3],
    is_wide: bool,
    place: usize,
}

impl Key {
    /// `mac_bits` are from [`xtr_model::MacAddr::to_bits`].
    #[inline(always)]
    pub fn new(port: PortId, mac_bits: u64, address: Address) -> Self {
        const { assert!(xtr_model::config::Config::MAX_PORTS <= 1 << 14) };
        // The golden section, which keeps the ports' hosts apart however many ports there are.
        const STEP: usize = (PLACES as f64 * 0.618_034) as usize | 1;
        let (kind, bits, last): (u16, u128, u32) = match address {
            Address::Mac(_) => (1, 0, ((mac_bits >> 16) as u32).swap_bytes()),
            Address::Ip(IpAddr::V4(ip)) => {
                (2, u32::from_le_bytes(ip.octets()).into(), ip.to_bits())
            }
            Address::Ip(IpAddr::V6(ip)) => {
                (3, u128::from_le_bytes(ip.octets()), ip.to_bits() as u32)
            }
        };
        let port_and_kind = port.0 << 2 | kind;
        Self {
            words: [mac_bits << 16 | u64::from(port_and_kind), bits as u64, (bits >> 64) as u64],
            is_wide: kind == 3,
            place: (last as usize + usize::from(port_and_kind) * STEP) % PLACES,
        }
    }
}

/// A host's key and group, under its index. Where there is none, the first word is zero.
#[derive(FromZeros)]
#[repr(C)]
struct Record<Rest> {
    first: AtomicU64,
    rest: Rest,
    settled: AtomicU32,
}

impl<Rest> Record<Rest> {
    fn set(&self, key: Key, group: Sgt) -> &Rest {
        self.first.store(key.words[0], Relaxed);
        self.settled.store(Settled::in_group(group).0, Relaxed);
        &self.rest
    }

    #[inline(always)]
    fn get(&self, key: Key, agrees: impl FnOnce(&Rest) -> bool) -> Option<Settled> {
        (self.first.load(Relaxed) == key.words[0] && agrees(&self.rest))
            .then(|| Settled(self.settled.load(Relaxed)))
    }
}

/// Four to a cache line.
type Narrow = Record<AtomicU32>;
/// For an IPv6 host.
type Wide = Record<[AtomicU64; 2]>;

pub(super) struct Senders {
    /// The index of a record, which passes to another host only once no reader can have it.
    places: HugeArray<AtomicU32>,
    narrow: HugeArray<Narrow>,
    wide: HugeArray<Wide>,
}

impl Senders {
    pub fn new() -> Self {
        let (narrow, wide) = (HugeArray::new(MAX_HOSTS), HugeArray::new(MAX_HOSTS));
        Self { places: HugeArray::new(PLACES), narrow, wide }
    }

    #[inline(always)]
    pub fn view(&self) -> SendersView<'_> {
        SendersView {
            places: self.places.first_chunk().expect("it is made this long"),
            narrow: self.narrow.first_chunk().expect("it is made this long"),
            wide: self.wide.first_chunk().expect("it is made this long"),
        }
    }

    pub fn add(&self, key: Key, index: u32, group: Sgt) {
        if key.is_wide {
            let [low, high] = self.wide[index as usize].set(key, group);
            low.store(key.words[1], Relaxed);
            high.store(key.words[2], Relaxed);
        } else {
            self.narrow[index as usize].set(key, group).store(key.words[1] as u32, Relaxed);
        }
        self.places[key.place].store(index, Release);
    }

    pub fn remove(&self, key: Key, index: u32) {
        if self.places[key.place].load(Relaxed) == index {
            self.places[key.place].store(0, Release);
        }
        // Or it would be found again, should a host of the other width get its index and its place.
        let at = index as usize;
        (if key.is_wide { &self.wide[at].first } else { &self.narrow[at].first }).store(0, Relaxed);
    }
}

#[derive(Clone, Copy)]
pub(super) struct SendersView<'t> {
    places: &'t [AtomicU32; PLACES],
    narrow: &'t [Narrow; MAX_HOSTS],
    wide: &'t [Wide; MAX_HOSTS],
}

impl SendersView<'_> {
    /// `None` says nothing: another host may have its place.
    #[inline(always)]
    pub fn get(self, key: Key) -> Option<Settled> {
        let index = self.places[key.place].load(Acquire) as usize % MAX_HOSTS;
        if key.is_wide {
            self.wide[index].get(key, |[low, high]| {
                low.load(Relaxed) == key.words[1] && high.load(Relaxed) == key.words[2]
            })
        } else {
            self.narrow[index].get(key, |rest| rest.load(Relaxed) == key.words[1] as u32)
        }
    }
}

/// The sender's group, if there is such a sender.
#[derive(Clone, Copy, Default)]
pub struct Settled(u32);

impl Settled {
    #[inline(always)]
    pub(super) fn in_group(group: Sgt) -> Self {
        Self(1 << 16 | u32::from(group.0))
    }

    #[inline(always)]
    pub fn group(self) -> Option<Sgt> {
        (self.0 != 0).then_some(Sgt(self.0 as u16))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_stays_gone_when_one_of_the_other_width_gets_its_index_and_its_place() {
        let key = |address: IpAddr| Key::new(PortId(0), 2, address.into());
        let (senders, gone) = (Senders::new(), key([10, 1, 0, 2].into()));
        let mut all = (0..PLACES as u128).map(|number| key(number.to_be_bytes().into()));
        let heir = all.find(|key| key.place == gone.place).unwrap();
        senders.add(gone, 1, Sgt(10));
        senders.remove(gone, 1);
        senders.add(heir, 1, Sgt(20));
        let group = |key| senders.view().get(key).and_then(Settled::group);
        assert_eq!((group(gone), group(heir)), (None, Some(Sgt(20))));
    }
}
