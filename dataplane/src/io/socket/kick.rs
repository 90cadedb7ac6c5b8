//! Gets the kernel to take what is on a transmit ring.

use nix::errno::Errno;

use crate::pipeline::BATCH;

/// For kernels that send 32 packets a call, and cannot be asked for more.
pub const REPEATS: u32 = (BATCH / 32) as u32;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Kicked {
    /// Packets that the device dropped.
    pub refused: usize,
    pub is_down: bool,
}

fn says_down(outcome: nix::Result<usize>) -> bool {
    matches!(outcome, Err(Errno::ENETDOWN | Errno::ENXIO))
}

/// The call only wakes the driver.
#[inline(always)]
pub fn zero_copy(backlog: u32, call: impl FnOnce() -> nix::Result<usize>) -> Kicked {
    Kicked { refused: 0, is_down: backlog > 0 && says_down(call()) }
}

/// The call itself sends, up to a budget, and stops at a refused packet.
///
/// Older kernels move the ring's index late, so a spent budget looks like a busy device. Either is
/// tried again, up to `repeats` times.
#[inline(always)]
pub fn copy_mode(
    backlog: impl Fn() -> u32,
    mut call: impl FnMut() -> nix::Result<usize>,
    mut repeats: u32,
) -> Kicked {
    let (mut left, mut kicked) = (backlog(), Kicked::default());
    while left > 0 {
        let (outcome, before) = (call(), left);
        (left, kicked.is_down) = (backlog(), says_down(outcome));
        match outcome {
            Err(Errno::EBUSY) => kicked.refused += 1,
            _ if left != before => {}
            Err(Errno::EAGAIN) if repeats > 0 => repeats -= 1,
            _ => break,
        }
    }
    kicked
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    /// A ring as Linux 6.1 drains it: 32 packets a call, and the index moves when none is left.
    /// Returns what is still on it.
    fn drain(packets: u32, is_refused: impl Fn(u32) -> bool) -> (u32, Kicked) {
        let (left, published) = (Cell::new(packets), Cell::new(packets));
        let call = || {
            for _ in 0..32 {
                let Some(packet) = left.get().checked_sub(1) else {
                    published.set(0);
                    return Ok(0);
                };
                left.set(packet);
                if is_refused(packet) {
                    return Err(Errno::EBUSY);
                }
            }
            Err(Errno::EAGAIN)
        };
        let kicked = copy_mode(|| published.get(), call, REPEATS);
        (left.get(), kicked)
    }

    #[test]
    fn a_whole_batch_leaves_though_the_index_moves_late() {
        assert_eq!(drain(BATCH as u32, |_| false), (0, Kicked::default()));
    }

    #[test]
    fn each_refused_packet_is_counted_and_holds_up_no_other() {
        assert_eq!(
            drain(100, |packet| packet % 5 == 0),
            (0, Kicked { refused: 20, is_down: false })
        );
    }

    #[test]
    fn a_device_that_stays_busy_or_is_down_is_left_alone() {
        for (error, expected_calls) in [(Errno::EAGAIN, REPEATS + 1), (Errno::ENETDOWN, 1)] {
            let calls = Cell::new(0);
            let call = || {
                calls.set(calls.get() + 1);
                Err(error)
            };
            let kicked = copy_mode(|| 5, call, REPEATS);
            assert_eq!((calls.get(), kicked.is_down), (expected_calls, error == Errno::ENETDOWN));
        }
    }
}
