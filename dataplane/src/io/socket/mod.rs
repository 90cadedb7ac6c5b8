//! An AF_XDP socket: one queue of one interface.
//!
//! A buffer is lost for good unless it comes back by the receive or the completion ring, and the
//! kernel silently skips an invalid descriptor. The socket counts the buffers that it has lent in
//! each direction and keeps both counts within the ring size, so no ring can overflow and a stalled
//! port can hold only its own share.
#![allow(unsafe_code)]

mod in_flight;
mod kick;
mod open;

use std::mem::take;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use libc::xdp_desc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{MsgFlags, recv, send};

pub use in_flight::Quarantine;
pub use open::{Binding, BindingId, Statistics, check_memlock, has_multi_buffer};

use self::in_flight::InFlight;
use super::pool::Pool;
use super::ring::Ring;
use super::traffic::Traffic;
use super::umem::{Buffer, CHUNK};
use crate::pipeline::{BATCH, Counters, DropReason, HEADROOM, Origin, Packet};
use crate::tables::InterfaceId;

/// In unaligned mode a received descriptor has the data's offset in its top bits.
const OFFSET_SHIFT: u32 = 48;

/// All ports share the jumbo buffers, so one that stalls must not be able to keep them all.
const MAX_JUMBOS_LENT: u32 = 256;

/// A long frame is sent in pieces that end on multiples of this, so that none crosses a page.
const PIECE: usize = 2048;

/// Ethernet's least, less the FCS. Neither a virtual device nor a driver in zero-copy pads, and
/// some NICs and hosts refuse less.
const SHORTEST_FRAME: usize = 60;

pub struct Socket {
    rx: Ring<xdp_desc>,
    tx: Ring<xdp_desc>,
    fill: Ring<u64>,
    completion: Ring<u64>,
    pub fd: Arc<OwnedFd>,
    /// After the rings and the descriptor, so that it is dropped after them.
    in_flight: InFlight,
    traffic: Arc<Traffic>,
    /// Shared by the device's sockets and the control thread.
    carrier: Arc<AtomicBool>,
    pub binding: BindingId,
    /// Whose the frames are that it receives, unless `has_vlans`.
    pub interface: InterfaceId,
    pub has_vlans: bool,
    pub zero_copy: bool,
    multi_buffer: bool,
    busy_poll: bool,
    /// What the last attempt to send found.
    is_down: bool,
    /// See [`kick::copy_mode`].
    repeats: u32,
    ring_size: u32,
    /// The ring's size, or 0 without a carrier, so that one comparison serves for both.
    send_limit: u32,
    lent_to_receive: u32,
    /// In pieces, of which a jumbo buffer may have several.
    lent_to_send: u32,
    jumbos_lent: u32,
    /// The pieces that are not the last of their buffer.
    further_pieces: u32,
    /// Packets pushed since the last flush.
    staged: usize,
    staged_bytes: usize,
}

impl Socket {
    /// Fills `batch` from the receive ring, up to [`BATCH`].
    #[inline]
    pub fn receive(
        &mut self,
        batch: &mut Vec<Packet<'static>>,
        pool: &mut Pool,
        counters: &Counters,
    ) {
        let (mut available, mut frames, mut bytes) = (self.rx.available(), 0, 0);
        if available == 0 {
            if self.busy_poll || self.zero_copy && self.fill.needs_wakeup() {
                // Only the call matters: it runs or wakes the driver.
                let _ = recv(self.fd.as_raw_fd(), &mut [], MsgFlags::MSG_DONTWAIT);
            }
            return;
        }
        while batch.len() < BATCH
            && let Some(first) = self.next_piece(&mut available)
        {
            frames += 1;
            if first.continues {
                match self.assemble(first, &mut available, pool) {
                    Ok(packet) => {
                        bytes += packet.len();
                        batch.push(packet);
                    }
                    Err(reason) => counters.drops(reason).add(1),
                }
            } else {
                bytes += first.len;
                batch.push(Packet::at(
                    first.buffer,
                    first.start,
                    first.len,
                    Origin::Interface(self.interface),
                ));
            }
        }
        self.rx.release();
        if self.send_limit == 0 {
            // The kernel's notification of a carrier can trail the first frame by a second.
            self.carrier.store(true, Ordering::Relaxed);
        }
        counters.rx.add(frames);
        self.traffic.received.add(frames, bytes);
    }

    #[inline(always)]
    fn next_piece(&mut self, available: &mut u32) -> Option<Piece> {
        *available = available.checked_sub(1)?;
        self.lent_to_receive -= 1;
        // SAFETY: an entry is available, and it returns a buffer that we lent by the fill ring.
        let (descriptor, buffer) = unsafe {
            let descriptor = self.rx.pop();
            (descriptor, self.in_flight.claim(descriptor.addr % (1 << OFFSET_SHIFT)))
        };
        let (start, len) = ((descriptor.addr >> OFFSET_SHIFT) as usize, descriptor.len as usize);
        Some(Piece { buffer, start, len, continues: descriptor.options & libc::XDP_PKT_CONTD != 0 })
    }

    /// Copies the pieces of a long frame, which the kernel publishes together, into one buffer.
    #[cold]
    fn assemble(
        &mut self,
        first: Piece,
        available: &mut u32,
        pool: &mut Pool,
    ) -> Result<Packet<'static>, DropReason> {
        let (mut whole, mut len, mut next) = (pool.take_jumbo(), 0, Some(first));
        while let Some(piece) = next {
            if let Some(room) = whole
                .as_mut()
                .and_then(|whole| whole.get_mut(HEADROOM + len..HEADROOM + len + piece.len))
            {
                room.copy_from_slice(&piece.buffer[piece.start..][..piece.len]);
            }
            len += piece.len;
            next = if piece.continues { self.next_piece(available) } else { None };
            pool.put(piece.buffer);
        }
        let whole = whole.ok_or(DropReason::NoBuffer)?;
        if HEADROOM + len > whole.len() {
            pool.put(whole);
            return Err(DropReason::TooBig);
        }
        Ok(Packet::received(whole, len, self.interface))
    }

    /// Gives the kernel a buffer for each one that it has returned.
    #[inline]
    pub fn refill(&mut self, pool: &mut Pool) {
        let before = self.lent_to_receive;
        while self.lent_to_receive < self.ring_size
            && let Some(buffer) = pool.take()
        {
            // SAFETY: the ring holds no more than is lent, which is less than its size.
            unsafe { self.fill.push(self.in_flight.lend(buffer)) };
            self.lent_to_receive += 1;
        }
        if self.lent_to_receive != before {
            self.fill.publish();
        }
    }

    /// Queues a packet for the next [`Self::flush`].
    #[inline(always)]
    pub fn stage(&mut self, packet: Packet<'static>) -> Result<(), (Buffer, DropReason)> {
        let (start, mut len, buffer) = (packet.start(), packet.len(), packet.into_buffer());
        if len < SHORTEST_FRAME {
            len = pad(buffer, start, len);
        }
        if buffer.len() > CHUNK {
            return self.stage_jumbo(buffer, start, len);
        }
        if self.lent_to_send >= self.send_limit
            && let Err(reason) = self.find_room(1)
        {
            return Err((buffer, reason));
        }
        let addr = self.in_flight.lend(buffer) + start as u64;
        // SAFETY: the ring holds no more than is lent, which is less than its size.
        unsafe { self.tx.push(xdp_desc { addr, len: len as u32, options: 0 }) };
        self.lent_to_send += 1;
        self.staged += 1;
        self.staged_bytes += len;
        Ok(())
    }

    #[cold]
    fn find_room(&mut self, pieces: u32) -> Result<(), DropReason> {
        self.follow_carrier();
        if self.lent_to_send + pieces <= self.send_limit { Ok(()) } else { Err(self.refusal()) }
    }

    /// Each flush does this too.
    #[inline(always)]
    pub fn follow_carrier(&mut self) {
        self.send_limit = if self.carrier.load(Ordering::Relaxed) { self.ring_size } else { 0 };
    }

    fn refusal(&self) -> DropReason {
        if self.send_limit == 0 || self.is_down {
            DropReason::NoCarrier
        } else {
            DropReason::TxFull
        }
    }

    #[cold]
    fn stage_jumbo(
        &mut self,
        buffer: Buffer,
        start: usize,
        len: usize,
    ) -> Result<(), (Buffer, DropReason)> {
        let end = start + len;
        let pieces = if len <= CHUNK { 1 } else { end.div_ceil(PIECE) - start / PIECE } as u32;
        if pieces > 1 && !self.multi_buffer {
            return Err((buffer, DropReason::TooBig));
        }
        if let Err(reason) = self.find_room(pieces) {
            return Err((buffer, reason));
        }
        if self.jumbos_lent == MAX_JUMBOS_LENT {
            return Err((buffer, DropReason::TxFull));
        }
        let (base, mut at) = (self.in_flight.lend(buffer), start);
        for left in (0..pieces).rev() {
            let (until, options) = if left > 0 {
                ((at + 1).next_multiple_of(PIECE), libc::XDP_PKT_CONTD)
            } else {
                (end, 0)
            };
            let addr = base + at as u64;
            self.in_flight.umem.set_last_piece(addr);
            // SAFETY: there is room for all the pieces, as checked above.
            unsafe { self.tx.push(xdp_desc { addr, len: (until - at) as u32, options }) };
            at = until;
        }
        self.lent_to_send += pieces;
        self.jumbos_lent += 1;
        self.further_pieces += pieces - 1;
        self.staged += 1;
        self.staged_bytes += len;
        Ok(())
    }

    /// The buffers that the kernel has for receiving, and for sending.
    #[inline]
    pub fn lent(&self) -> (u32, u32) {
        (self.lent_to_receive, self.lent_to_send - self.further_pieces)
    }

    /// Whether the kernel has yet to take packets that were flushed, and soon can.
    #[inline]
    pub fn is_backlogged(&self) -> bool {
        self.lent_to_send > 0 && self.tx.backlog() > 0 && !self.is_down
    }

    /// Sends what is staged, and takes back the buffers of what has been sent.
    #[inline]
    pub fn flush(&mut self, pool: &mut Pool, counters: &Counters) {
        self.follow_carrier();
        if self.lent_to_send == 0 {
            return;
        }
        self.tx.publish();
        let (mut sent, mut bytes) = (take(&mut self.staged), take(&mut self.staged_bytes));
        let refused = self.kick().min(sent);
        if refused > 0 {
            // The kernel does not say which they were.
            (sent, bytes) = (sent - refused, bytes - bytes * refused / sent);
            counters.drops(self.refusal()).add(refused);
        }
        counters.tx.add(sent);
        self.traffic.sent.add(sent, bytes);

        let completed = self.completion.available();
        for _ in 0..completed {
            // SAFETY: an entry is available, and once the last piece is sent the buffer is ours.
            unsafe {
                let offset = self.completion.pop();
                if self.in_flight.umem.is_last_piece(offset) {
                    let buffer = self.in_flight.claim(offset);
                    self.jumbos_lent -= u32::from(buffer.len() > CHUNK);
                    pool.put(buffer);
                } else {
                    self.further_pieces -= 1;
                }
            }
        }
        self.completion.release();
        self.lent_to_send -= completed;
    }

    /// Makes the kernel look at the transmit ring. Returns how many packets the device refused.
    fn kick(&mut self) -> usize {
        if self.zero_copy && !self.busy_poll && !self.tx.needs_wakeup() {
            return 0;
        }
        let call = || send(self.fd.as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT);
        let kicked = if self.zero_copy {
            let kicked = kick::zero_copy(self.tx.backlog(), call);
            if self.busy_poll && self.tx.backlog() > 0 {
                self.wake_driver();
            }
            kicked
        } else {
            kick::copy_mode(|| self.tx.backlog(), call, self.repeats)
        };
        self.is_down = kicked.is_down;
        kicked.refused
    }

    /// On a busy-polling socket `send` runs the driver's receive side only. Some drivers, such as
    /// igb and virtio-net, send from another context, and then only `poll` wakes that.
    #[inline(never)]
    fn wake_driver(&self) {
        let _ = poll(&mut [PollFd::new(self.fd.as_fd(), PollFlags::POLLOUT)], PollTimeout::ZERO);
    }
}

/// Returns the new length. The padding is zeros, so that nothing of an earlier frame leaks.
#[cold]
fn pad(buffer: &mut [u8], start: usize, len: usize) -> usize {
    buffer.get_mut(start + len..start + SHORTEST_FRAME).map_or(len, |padding| {
        padding.fill(0);
        SHORTEST_FRAME
    })
}

/// One received descriptor.
struct Piece {
    buffer: Buffer,
    start: usize,
    len: usize,
    continues: bool,
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_short_frame_is_padded_with_zeros_and_nothing_else_changes() {
        let mut buffer = [7; 100];
        assert_eq!(super::pad(&mut buffer, 10, 14), 60);
        assert_eq!(buffer[..], [&[7; 24][..], &[0; 46], &[7; 30]].concat());
    }
}
