//! Packets that wait for a mapping or a neighbour, in the order that they came.

use std::collections::VecDeque;
use std::time::Duration;

use ahash::AHashMap;

use crate::pipeline::{Attempt, HoldKey, HoldTime, Packet, Sender};

pub const MAX_HELD: usize = 1024;
const MAX_DESTINATIONS: usize = 256;
const MAX_PER_DESTINATION: usize = 128;

/// Long enough for a Map-Request to be repeated twice.
const LONG_WAIT: Duration = Duration::from_secs(3);
const SHORT_WAIT: Duration = Duration::from_millis(250);
/// Held packets are retried this often even if the tables stand still, which repeats their requests.
pub const RETRY_MILLISECONDS: u16 = 50;
/// A destination that has waited this long is unlikely to be what a change of the tables was about.
const STALE: Duration = Duration::from_millis(100);
/// After so many of those have failed again, the rest wait for their turn by the clock. Otherwise a
/// sweep would make every change cost a run of the slow path for each of its destinations.
const MAX_STALE_FAILURES: usize = 16;

/// Places that senders share. A sender may have no more than are still free, and a port seven times
/// that, so each one that wants them all leaves some for the next.
struct Places {
    free: usize,
    by_sender: Box<[u16]>,
    by_port: Box<[u16]>,
}

impl Places {
    fn new(free: usize) -> Self {
        Self {
            free,
            by_sender: vec![0; Sender::SLOTS].into(),
            by_port: vec![0; Sender::PORTS].into(),
        }
    }

    fn has_one_for(&self, sender: Sender) -> bool {
        usize::from(self.by_sender[sender.slot()]) < self.free
            && usize::from(self.by_port[sender.port()]) < 7 * self.free
    }

    fn take(&mut self, sender: Sender) {
        self.free -= 1;
        self.by_sender[sender.slot()] += 1;
        self.by_port[sender.port()] += 1;
    }

    fn give_back(&mut self, sender: Sender) {
        self.free += 1;
        self.by_sender[sender.slot()] -= 1;
        self.by_port[sender.port()] -= 1;
    }
}

struct Held<'m> {
    packet: Packet<'m>,
    sender: Sender,
    deadline: Duration,
}

struct Destination<'m> {
    /// Who asked for it first.
    sender: Sender,
    stale_at: Duration,
    packets: VecDeque<Held<'m>>,
}

pub struct HoldQueue<'m> {
    waiting: AHashMap<u32, Destination<'m>>,
    /// Empty queues, allocated at the start.
    spare: Vec<VecDeque<Held<'m>>>,
    packets: Places,
    destinations: Places,
    /// The tables' generation at the last retry.
    tried: Option<u64>,
    next_retry: Duration,
}

impl<'m> HoldQueue<'m> {
    pub fn new() -> Self {
        Self {
            // A map that stays under half full reuses the slots of removed entries, and never grows.
            waiting: AHashMap::with_capacity(2 * MAX_DESTINATIONS + 2),
            spare: (0..MAX_DESTINATIONS)
                .map(|_| VecDeque::with_capacity(MAX_PER_DESTINATION))
                .collect(),
            packets: Places::new(MAX_HELD),
            destinations: Places::new(MAX_DESTINATIONS),
            tried: None,
            next_retry: Duration::ZERO,
        }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.packets.free == MAX_HELD
    }

    pub fn len(&self) -> usize {
        MAX_HELD - self.packets.free
    }

    /// Gives the packet back if there is no room.
    pub fn push(
        &mut self,
        packet: Packet<'m>,
        HoldKey { awaited, sender }: HoldKey,
        time: HoldTime,
        now: Duration,
    ) -> Result<(), Packet<'m>> {
        let has_room = match self.waiting.get(&awaited) {
            Some(destination) => destination.packets.len() < MAX_PER_DESTINATION,
            None => self.destinations.has_one_for(sender),
        };
        if !has_room || !self.packets.has_one_for(sender) {
            return Err(packet);
        }
        let destination = self.waiting.entry(awaited).or_insert_with(|| {
            self.destinations.take(sender);
            Destination {
                sender,
                stale_at: now + STALE,
                packets: self.spare.pop().unwrap_or_default(),
            }
        });
        let wait = if time == HoldTime::Long { LONG_WAIT } else { SHORT_WAIT };
        destination.packets.push_back(Held { packet, sender, deadline: now + wait });
        self.packets.take(sender);
        Ok(())
    }

    /// Whether the tables changed since packets were last retried.
    pub fn has_missed(&self, generation: Option<u64>) -> bool {
        !self.is_empty() && generation.is_some() && generation != self.tried
    }

    /// If the tables may have changed, or it is time, offers each destination's packets to `run`
    /// until it gives one back.
    pub fn retry(
        &mut self,
        generation: Option<u64>,
        now: Duration,
        mut run: impl FnMut(Packet<'m>, Attempt) -> Option<Packet<'m>>,
    ) {
        let is_time = now >= self.next_retry;
        if generation.is_some() && generation == self.tried && !is_time {
            return;
        }
        self.tried = generation;
        if is_time {
            self.next_retry = now + Duration::from_millis(RETRY_MILLISECONDS.into());
        }
        let mut stale_failures = 0;
        self.waiting.retain(|_, destination| {
            let is_stale = !is_time && now >= destination.stale_at;
            if is_stale && stale_failures == MAX_STALE_FAILURES {
                return true;
            }
            while let Some(Held { packet, sender, deadline }) = destination.packets.pop_front() {
                if let Some(packet) =
                    run(packet, if now < deadline { Attempt::Again } else { Attempt::Last })
                {
                    destination.packets.push_front(Held { packet, sender, deadline });
                    stale_failures += usize::from(is_stale);
                    return true;
                }
                self.packets.give_back(sender);
            }
            self.destinations.give_back(destination.sender);
            self.spare.push(std::mem::take(&mut destination.packets));
            false
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pipeline::HEADROOM;
    use crate::tables::{InterfaceId, PortId};

    fn key(awaited: usize, port: u16, station: u8) -> HoldKey {
        let sender = Sender::station(PortId(port), xtr_model::MacAddr([2, 0, 0, 0, 0, station]));
        HoldKey { awaited: awaited as u32, sender }
    }

    /// How many of these packets are taken.
    fn offer(queue: &mut HoldQueue, keys: impl Iterator<Item = HoldKey>) -> usize {
        keys.filter(|&key| queue.push(numbered(1), key, HoldTime::Short, Duration::ZERO).is_ok())
            .count()
    }

    fn numbered(number: usize) -> Packet<'static> {
        Packet::received(vec![0; HEADROOM + number].leak(), number, InterfaceId(0))
    }

    fn released(
        queue: &mut HoldQueue,
        generation: u64,
        now: Duration,
        ready: impl Fn(usize) -> bool,
    ) -> Vec<usize> {
        let mut released = Vec::new();
        queue.retry(Some(generation), now, |packet, attempt| {
            if attempt == Attempt::Again && !ready(packet.len()) {
                return Some(packet);
            }
            released.push(packet.len());
            None
        });
        released
    }

    #[test]
    fn a_destination_leaves_in_order_when_the_tables_change_and_others_stay() {
        let mut queue = HoldQueue::new();
        for number in 0..6 {
            queue
                .push(numbered(number), key(number % 2, 0, 1), HoldTime::Long, Duration::ZERO)
                .unwrap();
        }
        assert_eq!(released(&mut queue, 0, Duration::ZERO, |_| false), [0; 0]);
        assert_eq!(released(&mut queue, 0, Duration::ZERO, |_| true), [0; 0]);
        assert_eq!(released(&mut queue, 2, Duration::ZERO, |number| number % 2 == 1), [1, 3, 5]);
        assert_eq!(released(&mut queue, 2, LONG_WAIT, |_| false), [0, 2, 4]);
        assert!(queue.is_empty());
    }

    #[test]
    fn every_limit_refuses_and_frees_again() {
        let mut queue = HoldQueue::new();
        for (keys, limit) in [(1, MAX_PER_DESTINATION), (5000, MAX_DESTINATIONS), (100, MAX_HELD)] {
            assert_eq!(offer(&mut queue, (0..5000).map(|n| key(n % keys, n as u16, 1))), limit);
            assert_eq!(released(&mut queue, keys as u64, SHORT_WAIT, |_| false).len(), limit);
        }
    }

    #[test]
    fn a_change_retries_every_fresh_destination_but_few_stale_ones() {
        let mut queue = HoldQueue::new();
        offer(&mut queue, (0..100).map(|awaited| key(awaited, 0, 1)));
        let tries = |queue: &mut HoldQueue, generation| {
            let mut tries = 0;
            queue.retry(generation, STALE, |packet, _| {
                tries += 1;
                Some(packet)
            });
            tries
        };
        assert_eq!(tries(&mut queue, Some(0)), 100);
        queue.push(numbered(1), key(100, 0, 2), HoldTime::Long, STALE).unwrap();
        assert_eq!([Some(2), None].map(|generation| tries(&mut queue, generation)), [17; 2]);
        assert_eq!(released(&mut queue, 4, STALE, |_| true).len(), 101);
    }

    #[test]
    fn a_greedy_sender_or_port_leaves_room_for_the_next() {
        let mut queue = HoldQueue::new();
        let mut sweep = |port, station| {
            let first = 1000 * (256 * usize::from(port) + usize::from(station));
            offer(&mut queue, (first..first + 1000).map(|awaited| key(awaited, port, station)))
        };
        assert_eq!([1, 2, 3, 4].map(|station| sweep(0, station)), [128, 64, 32, 0]);
        assert_eq!(sweep(1, 1), 16);
    }
}
