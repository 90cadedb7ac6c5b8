//! Packets that wait for a mapping or a neighbour, in the order that they came.

use std::collections::VecDeque;
use std::time::Duration;

use crate::pipeline::{Attempt, Packet, Patience};

pub const MAX_HELD: usize = 1024;
const MAX_DESTINATIONS: usize = 256;
const MAX_PER_DESTINATION: usize = 128;

/// Long enough for a Map-Request to be repeated twice.
const LONG_WAIT: Duration = Duration::from_secs(3);
const SHORT_WAIT: Duration = Duration::from_millis(250);
/// Held packets are retried this often even if the tables stand still, which repeats their requests.
pub const RETRY_MILLISECONDS: u16 = 50;

struct Destination<'m> {
    key: u32,
    /// Each with when it is given up.
    packets: VecDeque<(Packet<'m>, Duration)>,
}

pub struct HoldQueue<'m> {
    waiting: Vec<Destination<'m>>,
    /// Empty queues, allocated at the start.
    spare: Vec<VecDeque<(Packet<'m>, Duration)>>,
    len: usize,
    /// The tables' generation at the last retry.
    tried: Option<u64>,
    next_retry: Duration,
}

impl<'m> HoldQueue<'m> {
    pub fn new() -> Self {
        Self {
            waiting: Vec::with_capacity(MAX_DESTINATIONS),
            spare: (0..MAX_DESTINATIONS)
                .map(|_| VecDeque::with_capacity(MAX_PER_DESTINATION))
                .collect(),
            len: 0,
            tried: None,
            next_retry: Duration::ZERO,
        }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Gives the packet back if there is no room.
    pub fn push(
        &mut self,
        packet: Packet<'m>,
        key: u32,
        patience: Patience,
        now: Duration,
    ) -> Result<(), Packet<'m>> {
        let known = self.waiting.iter().position(|destination| destination.key == key);
        let has_room = known.map_or(!self.spare.is_empty(), |at| {
            self.waiting[at].packets.len() < MAX_PER_DESTINATION
        });
        if !has_room || self.len == MAX_HELD {
            return Err(packet);
        }
        let at = known.unwrap_or_else(|| {
            self.waiting.extend(self.spare.pop().map(|packets| Destination { key, packets }));
            self.waiting.len() - 1
        });
        let wait = if patience == Patience::Long { LONG_WAIT } else { SHORT_WAIT };
        self.waiting[at].packets.push_back((packet, now + wait));
        self.len += 1;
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
        if generation.is_some() && generation == self.tried && now < self.next_retry {
            return;
        }
        self.tried = generation;
        self.next_retry = now + Duration::from_millis(RETRY_MILLISECONDS.into());
        let finished = self.waiting.extract_if(.., |destination| {
            while let Some((packet, deadline)) = destination.packets.pop_front() {
                if let Some(packet) =
                    run(packet, if now < deadline { Attempt::Again } else { Attempt::Last })
                {
                    destination.packets.push_front((packet, deadline));
                    return false;
                }
                self.len -= 1;
            }
            true
        });
        self.spare.extend(finished.map(|destination| destination.packets));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pipeline::HEADROOM;
    use crate::tables::InterfaceId;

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
                .push(numbered(number), number as u32 % 2, Patience::Long, Duration::ZERO)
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
            let taken = (0..5000).filter(|n| {
                queue.push(numbered(1), n % keys, Patience::Short, Duration::ZERO).is_ok()
            });
            assert_eq!(taken.count(), limit);
            assert_eq!(released(&mut queue, keys.into(), SHORT_WAIT, |_| false).len(), limit);
        }
    }
}
