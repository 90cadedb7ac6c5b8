//! Numbered datagrams that flow while a test does something else.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::support::{Host, Shell, eventually, receive};

/// Packets are always on their way, but never so many that a busy machine overflows a ring.
const IN_FLIGHT: u64 = 64;
const BURST: u64 = 16;

pub struct Stream {
    arrived: Arc<AtomicU64>,
    is_over: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Stream {
    /// Returns once it flows.
    pub fn start(from: &Host, to: &Host) -> Self {
        from.assert_ping(&to.v4);
        let (sender, receiver) = (from.udp(&from.v4, 0), to.udp(&to.v4, 0));
        let destination = receiver.local_addr().unwrap();
        let (arrived, is_over) = (Arc::new(AtomicU64::new(0)), Arc::new(AtomicBool::new(false)));
        let shared = (arrived.clone(), is_over.clone());
        let thread = thread::spawn(move || {
            let ((arrived, is_over), mut sent) = (shared, 0_u64);
            while !is_over.load(Relaxed) || arrived.load(Relaxed) < sent {
                let expected = arrived.load(Relaxed);
                if !is_over.load(Relaxed) && sent < expected + IN_FLIGHT {
                    sender.send_to(&sent.to_be_bytes(), destination).unwrap();
                    sent += 1;
                    if sent % BURST == 0 {
                        thread::sleep(Duration::from_millis(1));
                    }
                    continue;
                }
                let number = u64::from_be_bytes(receive(&receiver).0.try_into().unwrap());
                assert_eq!(number, expected, "a datagram was lost or overtaken");
                arrived.fetch_add(1, Relaxed);
            }
        });
        let stream = Self { arrived, is_over, thread: Some(thread) };
        stream.wait_for_more();
        stream
    }

    /// Waits for datagrams that were sent after this call.
    #[track_caller]
    pub fn wait_for_more(&self) {
        let enough = self.arrived.load(Relaxed) + 2 * IN_FLIGHT;
        eventually("the stream to go on", || self.arrived.load(Relaxed) >= enough);
    }

    /// Every datagram has arrived, once and in order.
    #[track_caller]
    pub fn assert_whole(mut self) {
        self.wait_for_more();
        self.is_over.store(true, Relaxed);
        self.thread.take().unwrap().join().expect("the stream is whole");
        println!("{} datagrams, none lost", self.arrived.load(Relaxed));
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.is_over.store(true, Relaxed);
    }
}
