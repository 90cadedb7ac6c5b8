//! Judges each frame that arrives. Only a right one counts as delivered.

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use hdrhistogram::Histogram;
use serde::Serialize;

use super::frames::{Frames, HEADER, STAMP, TTL, TUNNEL, Template, ones_complement_sum, stamp};
use super::{Direction, Job};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Totals {
    pub sent: u64,
    pub delivered: u64,
    /// UDP over IPv4 that differs from what should have come.
    pub wrong: u64,
    /// Duplicates, and packets that a later one of their flow overtook.
    pub misordered: u64,
    /// Not test traffic, or left over from an earlier trial.
    pub other: u64,
}

impl Totals {
    /// The share of the packets sent that was not delivered.
    pub fn loss(&self) -> f64 {
        1.0 - self.delivered as f64 / self.sent.max(1) as f64
    }
}

pub struct Sink {
    pub totals: Totals,
    /// Nanoseconds, if wanted.
    pub latency: Option<Histogram<u64>>,
    /// The first wrong frame, and what was wrong with it.
    pub evidence: Option<String>,
    /// Every packet before this one has arrived or been overtaken.
    pub horizon: u64,
    first: u64,
    next_of_flow: Vec<u64>,
}

enum Refusal {
    Other,
    Wrong(&'static str),
}

impl Sink {
    /// Expects the packets from sequence number `first` on.
    pub fn new(frames: &Frames, first: u64) -> Self {
        let next_of_flow = vec![first; frames.traffic.spread.flows as usize];
        let totals = Totals::default();
        Self { totals, latency: None, evidence: None, horizon: first, first, next_of_flow }
    }

    #[inline]
    pub fn accept(&mut self, frames: &Frames, frame: &[u8], now: u64) {
        match self.judge(frames, frame) {
            Ok((flow, sequence, _)) if sequence < self.next_of_flow[flow] => {
                self.totals.misordered += 1;
            }
            Ok((flow, sequence, sent_at)) => {
                self.totals.delivered += 1;
                self.next_of_flow[flow] = sequence + 1;
                self.horizon = self.horizon.max(sequence + 1);
                if let Some(latency) = &mut self.latency {
                    latency.saturating_record(now.saturating_sub(sent_at));
                }
            }
            Err(Refusal::Other) => self.totals.other += 1,
            Err(Refusal::Wrong(what)) => {
                self.totals.wrong += 1;
                let start = &frame[..frame.len().min(TUNNEL + HEADER + STAMP)];
                self.evidence.get_or_insert_with(|| format!("wrong {what} in {start:02x?}"));
            }
        }
    }

    /// The flow, sequence number and sending time of a right frame.
    #[inline]
    fn judge(&self, frames: &Frames, frame: &[u8]) -> Result<(usize, u64, u64), Refusal> {
        let job = frames.traffic.job;
        let tunnelled = (frames.traffic.direction == Direction::Encap) != (job == Job::Unchanged);
        let inner = frame.get(if tunnelled { TUNNEL } else { 0 }..).unwrap_or_default();
        require(is_udp(frame) && is_udp(inner), "").map_err(|_| Refusal::Other)?;
        let (header, rest) = inner.split_first_chunk().ok_or(Refusal::Wrong("length"))?;
        let (found, filler) = rest.split_first_chunk::<STAMP>().ok_or(Refusal::Wrong("length"))?;
        let word = |at: usize| u64::from_be_bytes(found.as_chunks().0[at]);
        let (sequence, sent_at) = (word(0), word(1));
        require(*found == stamp(sequence, sent_at), "stamp")?;
        if sequence < self.first {
            return Err(Refusal::Other);
        }
        let (flow, template) = frames.of(sequence);
        check_header(header, template, job)?;
        require(filler == template.filler(), "payload")?;
        if tunnelled {
            check_tunnel(frame, &template.tunnel)?;
        }
        Ok((flow, sequence, sent_at))
    }
}

#[inline]
fn require(holds: bool, what: &'static str) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(Refusal::Wrong(what)) }
}

#[inline]
fn is_udp(frame: &[u8]) -> bool {
    frame.len() > 23 && frame[12..14] == [8, 0] && frame[23] == 17
}

#[inline]
fn check_header(found: &[u8; HEADER], template: &Template, job: Job) -> Result<(), Refusal> {
    let sent = &template.header;
    if matches!(job, Job::Unchanged | Job::Bridged) {
        return require(found == sent, "frame header");
    }
    require(found[..6] == template.delivered_to.0, "destination MAC")?;
    require(found[12..22] == sent[12..22] && found[26..] == sent[26..], "IP or UDP header")?;
    require(found[22] == TTL - 1, "TTL")?;
    require(ones_complement_sum(&found[14..34]) == 0xffff, "IP checksum")
}

/// The outer IP id, DF bit, TTL and UDP source port are the contender's to choose.
#[inline]
fn check_tunnel(frame: &[u8], wanted: &[u8; TUNNEL]) -> Result<(), Refusal> {
    let found: &[u8; TUNNEL] = frame.first_chunk().ok_or(Refusal::Wrong("length"))?;
    require(found[..18] == wanted[..18], "outer MAC or IP length")?;
    require(found[20] & !0x40 == 0 && found[21] == 0 && found[22] > 0, "outer offset or TTL")?;
    require(found[26..34] == wanted[26..34], "locator")?;
    require(ones_complement_sum(&found[14..34]) == 0xffff, "outer IP checksum")?;
    require(found[36..40] == wanted[36..40], "outer UDP port or length")?;
    require(found[40..42] == [0, 0] || udp_checksum_is_right(frame), "outer UDP checksum")?;
    // Byte 43 holds the GBP flags D and A, which depend on the node's settings.
    require(found[42] == wanted[42] && found[44..] == wanted[44..], "VXLAN header")
}

#[cold]
fn udp_checksum_is_right(frame: &[u8]) -> bool {
    let Ok(SlicedPacket {
        net: Some(NetSlice::Ipv4(ip)),
        transport: Some(TransportSlice::Udp(udp)),
        ..
    }) = SlicedPacket::from_ethernet(frame)
    else {
        return false;
    };
    udp.to_header().calc_checksum_ipv4(&ip.header().to_header(), udp.payload())
        == Ok(udp.checksum())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::traffic::Size;
    use crate::traffic::frames::tests::{frame, frames};

    fn totals(frames: &Frames, arriving: &[&[u8]]) -> Totals {
        let mut sink = Sink::new(frames, 5);
        arriving.iter().for_each(|frame| sink.accept(frames, frame, 0));
        sink.totals
    }

    #[test]
    fn only_the_fields_that_a_contender_may_choose_can_change() {
        let frames = frames(Direction::Encap, Size::Large, Job::Bridged);
        let right = [&frames.of(7).1.tunnel[..], &frame(&frames, 7)].concat();
        assert_eq!(totals(&frames, &[&right]).delivered, 1);
        let accepted = |&at: &usize| {
            let mut changed = right.clone();
            changed[at] ^= 0x10;
            totals(&frames, &[&changed]).delivered == 1
        };
        assert_eq!((0..right.len()).filter(accepted).collect::<Vec<_>>(), [34, 35, 43]);
        for length in 0..right.len() {
            assert_eq!(totals(&frames, &[&right[..length]]).delivered, 0);
        }
    }

    #[test]
    fn a_packet_that_was_not_routed_is_wrong() {
        let frames = frames(Direction::Decap, Size::Small, Job::Routed);
        let mut packet = frame(&frames, 7).split_off(TUNNEL);
        packet[..6].copy_from_slice(&crate::traffic::plan::HOST_MAC.0);
        assert_eq!(totals(&frames, &[&packet]).wrong, 1);
        packet[22] -= 1;
        assert_eq!(totals(&frames, &[&packet]).wrong, 1);
        packet[24] += 1;
        assert_eq!(totals(&frames, &[&packet]).delivered, 1);
    }

    #[test]
    fn duplicates_overtaken_packets_and_leftovers_are_not_delivered() {
        let frames = frames(Direction::Encap, Size::Small, Job::Unchanged);
        let [old, first, second, other_flow] = [2, 7, 12, 8].map(|n| frame(&frames, n));
        assert_eq!(
            totals(&frames, &[&old, &second, &second, &first, &other_flow]),
            Totals { sent: 0, delivered: 2, wrong: 0, misordered: 2, other: 1 }
        );
    }
}
