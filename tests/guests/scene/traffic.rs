//! Traffic between namespaces, through a guest.

use std::io::ErrorKind;
use std::net::UdpSocket;

use xtr_lab::{Namespace, tcp_transfer};

use super::{PATIENCE, eventually};
use crate::support::{Family, Host, Shell};

/// Pings until one is answered. Options may come before the address.
#[track_caller]
pub fn wait_for_ping(from: &Namespace, target: &str) {
    eventually(&format!("{target} to answer {}", from.name()), || {
        from.run(&format!("ping -n -c 1 -W 1 {target}")).is_ok()
    });
}

/// One unfragmented ping with each size of payload is answered, at the first try.
#[track_caller]
pub fn assert_pings(from: &Namespace, address: &str, sizes: &[u32]) {
    for size in sizes {
        let printed = from.sh(&format!("ping -n -c 1 -W 30 -M do -s {size} {address}"));
        assert!(!printed.contains("wrong data") && !printed.contains("truncated"), "{printed}");
    }
}

/// Every byte of a TCP stream to `address` in `to` arrives as it was sent.
#[track_caller]
pub fn assert_tcp(from: &Namespace, to: &Namespace, address: &str, bytes: u64) {
    tcp_transfer(from, to, address, bytes, PATIENCE).unwrap();
}

/// A datagram of every length that fits `mtu` arrives once and intact. They are spread over
/// several flows, and so over a NIC's queues.
#[track_caller]
pub fn assert_every_size(from: &Host, to: &Host, family: Family, mtu: u32) {
    // So few are under way at once that no queue overflows, and any loss is a fault.
    const WINDOW: usize = 16;
    let senders: [_; WINDOW] = std::array::from_fn(|_| from.udp(from.address(family), 0));
    let receiver = to.udp(to.address(family), 0);
    receiver.set_read_timeout(Some(PATIENCE / 4)).unwrap();
    let lengths: Vec<_> = (0..=mtu as usize - family.pick(28, 48)).collect();
    for window in lengths.chunks(WINDOW) {
        for (sender, &length) in senders.iter().zip(window) {
            sender.send_to(&filling(length), receiver.local_addr().unwrap()).unwrap();
        }
        let mut missing = window.to_vec();
        while !missing.is_empty() {
            let Some(payload) = receive(&receiver) else {
                panic!("UDP payloads of {missing:?} bytes did not reach {}", to.address(family));
            };
            let length = payload.len();
            assert!(missing.contains(&length), "{length} bytes came instead of {missing:?}");
            assert!(payload == filling(length), "the payload of {length} bytes was changed");
            missing.retain(|&other| other != length);
        }
    }
}

/// Bytes that differ with the length, and do not repeat at any power of two.
fn filling(length: usize) -> Vec<u8> {
    (0..length).map(|index| ((length + index) % 251) as u8).collect()
}

fn receive(socket: &UdpSocket) -> Option<Vec<u8>> {
    let mut buffer = [0; 10_000];
    loop {
        match socket.recv(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            outcome => return outcome.ok().map(|length| buffer[..length].to_vec()),
        }
    }
}
