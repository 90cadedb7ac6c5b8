//! A quick way to the local hosts whose packets need no report.
//!
//! The exact tables say the same, but there the hosts lie scattered among all the mappings. Here a
//! host's place follows from the last bits of its address, so a subnet's hosts lie side by side and
//! never collide. Of two that do, the later has the place, and the other is looked up the long way.

use std::net::IpAddr;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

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

/// One for each host, under its index. It does not change while a reader can find it.
#[derive(FromZeros)]
#[repr(C, align(32))]
struct Record {
    words: [AtomicU64; 3],
    settled: AtomicU32,
}

pub(super) struct Senders {
    /// The index of a record. Record 0 matches no key.
    places: HugeArray<AtomicU32>,
    records: HugeArray<Record>,
}

impl Senders {
    pub fn new() -> Self {
        Self { places: HugeArray::new(PLACES), records: HugeArray::new(MAX_HOSTS) }
    }

    #[inline(always)]
    pub fn view(&self) -> SendersView<'_> {
        SendersView {
            places: self.places.first_chunk().expect("it is made this long"),
            records: self.records.first_chunk().expect("it is made this long"),
        }
    }

    pub fn add(&self, key: Key, index: u32, group: Sgt) {
        let record = &self.records[index as usize];
        for (word, value) in record.words.iter().zip(key.words) {
            word.store(value, Ordering::Relaxed);
        }
        record.settled.store(Settled::in_group(group).0, Ordering::Relaxed);
        self.places[key.place].store(index, Ordering::Release);
    }

    pub fn remove(&self, key: Key, index: u32) {
        if self.places[key.place].load(Ordering::Relaxed) == index {
            self.places[key.place].store(0, Ordering::Release);
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct SendersView<'t> {
    places: &'t [AtomicU32; PLACES],
    records: &'t [Record; MAX_HOSTS],
}

impl SendersView<'_> {
    /// `None` says nothing: another host may have its place.
    #[inline(always)]
    pub fn get(self, key: Key) -> Option<Settled> {
        let index = self.places[key.place].load(Ordering::Acquire);
        let record = &self.records[index as usize % MAX_HOSTS];
        let agrees = |word: usize| record.words[word].load(Ordering::Relaxed) == key.words[word];
        (agrees(0) && agrees(1) && (!key.is_wide || agrees(2)))
            .then(|| Settled(record.settled.load(Ordering::Relaxed)))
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
