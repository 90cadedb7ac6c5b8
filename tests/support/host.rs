//! Unmodified Linux hosts, and the traffic that they make.

use std::net::{SocketAddr, UdpSocket};
use std::ops::Deref;
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sys::signal::{SigSet, Signal};
use nix::sys::socket::{setsockopt, sockopt};
use xtr_lab::{Lab, Namespace, tcp_transfer};
use xtr_model::MacAddr;

use super::{Family, PATIENCE, Tap, packets};

/// A dual-stack host with fixed addresses on `eth0`.
pub struct Host {
    namespace: Namespace,
    subnet: u8,
    pub v4: String,
    pub v6: String,
    pub mac: MacAddr,
}

impl Host {
    /// Give it an `eth0` with its `mac`, then call [`Self::configure`].
    pub fn unplugged(lab: &Lab, subnet: u8, number: u8) -> Self {
        static HOSTS: AtomicU32 = AtomicU32::new(0);
        let name = format!("host{}", HOSTS.fetch_add(1, Ordering::Relaxed));
        let namespace = lab.namespace(&name).unwrap();
        // An advertisement would add an address that the test does not know.
        namespace.sysctl("net.ipv6.conf.default.accept_ra", "0").unwrap();
        let (v4, v6) = (format!("10.{subnet}.0.{number}"), format!("2001:db8:{subnet}::{number}"));
        Self { namespace, subnet, v4, v6, mac: MacAddr([2, 0, 0, 0, subnet, number]) }
    }

    pub fn configure(&self) {
        for family in Family::BOTH {
            self.add_address("eth0", &family.on_lan(self.address(family))).unwrap();
            self.add_route("default", &self.gateway(family)).unwrap();
        }
    }

    pub fn address(&self, family: Family) -> &str {
        family.pick(&self.v4, &self.v6)
    }

    pub fn addresses(&self) -> [&str; 2] {
        [&self.v4, &self.v6]
    }

    pub fn gateway(&self, family: Family) -> String {
        family.pick(format!("10.{}.0.1", self.subnet), format!("2001:db8:{}::1", self.subnet))
    }

    #[track_caller]
    pub fn greet_gateways(&self) {
        for family in Family::BOTH {
            self.assert_ping(&self.gateway(family));
        }
    }

    /// Sends a gratuitous ARP, as a host does when its link comes up.
    pub fn announce(&self) {
        self.tap().send(&packets::arp_request(self.mac, &self.v4, &self.v4));
    }

    pub fn tap(&self) -> Tap {
        Tap::open(self, "eth0")
    }

    /// The first ping is answered over IPv4 and over IPv6.
    #[track_caller]
    pub fn assert_reaches(&self, other: &Self) {
        for address in other.addresses() {
            self.assert_ping(address);
        }
    }

    /// Ping and TCP work in both families and both directions.
    #[track_caller]
    pub fn assert_talks_with(&self, other: &Self) {
        for (from, to) in [(self, other), (other, self)] {
            from.assert_reaches(to);
            for address in to.addresses() {
                from.assert_tcp(to, address, 2_000_000);
            }
        }
    }
}

impl Deref for Host {
    type Target = Namespace;

    fn deref(&self) -> &Namespace {
        &self.namespace
    }
}

/// Commands and sockets in a namespace.
pub trait Shell {
    /// Runs each line, and returns what they printed.
    fn sh(&self, lines: &str) -> String;
    /// What a command printed, whatever its exit status.
    fn attempt(&self, line: &str) -> String;
    /// One echo request, with any options before the address, gets its answer.
    fn assert_ping(&self, target: &str);
    fn assert_tcp(&self, to: &Namespace, address: &str, bytes: u64);
    /// Port 0 picks a free one. Receiving waits for [`PATIENCE`].
    fn udp(&self, address: &str, port: u16) -> UdpSocket;
}

impl Shell for Namespace {
    #[track_caller]
    fn sh(&self, lines: &str) -> String {
        let mut printed = String::new();
        for line in lines.lines() {
            printed += &self.run(line).unwrap();
        }
        printed
    }

    fn attempt(&self, line: &str) -> String {
        self.run(&format!("env LC_ALL=C {line}")).unwrap_or_else(|error| error.to_string())
    }

    #[track_caller]
    fn assert_ping(&self, target: &str) {
        self.sh(&format!("ping -n -c 1 -W {} {target}", PATIENCE.as_secs()));
    }

    #[track_caller]
    fn assert_tcp(&self, to: &Namespace, address: &str, bytes: u64) {
        uninterrupted(|| tcp_transfer(self, to, address, bytes, 4 * PATIENCE)).unwrap();
    }

    #[track_caller]
    fn udp(&self, address: &str, port: u16) -> UdpSocket {
        let socket = self.enter(|| Ok(UdpSocket::bind((address, port))?)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        setsockopt(&socket, sockopt::RcvBufForce, &(32 << 20)).unwrap();
        socket
    }
}

/// The next datagram on a socket from [`Shell::udp`], and its sender.
#[track_caller]
pub fn receive(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
    let mut buffer = [0; 10_000];
    let (length, from) = uninterrupted(|| socket.recv_from(&mut buffer)).expect("a datagram");
    (buffer[..length].to_vec(), from)
}

/// The SIGCHLD of another test's command would make a read that has a timeout fail with EINTR.
fn uninterrupted<T>(read: impl FnOnce() -> T) -> T {
    let child_ended = SigSet::from(Signal::SIGCHLD);
    child_ended.thread_block().unwrap();
    let outcome = read();
    child_ended.thread_unblock().unwrap();
    outcome
}
