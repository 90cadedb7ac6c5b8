//! A packet socket: sends raw frames, and records those that arrive.

use std::io::Read;
use std::os::fd::{AsFd, AsRawFd};
use std::time::Instant;

use nix::errno::Errno;
use nix::libc::ETH_P_ALL;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{LinkAddr, bind, recvfrom, setsockopt, sockopt};
use socket2::{Domain, Socket, Type};
use xtr_lab::Namespace;

use super::{Datagram, PATIENCE};

pub struct Tap {
    socket: Socket,
    frames: Vec<Vec<u8>>,
    /// How many of the frames [`Self::next`] has passed.
    cursor: usize,
}

impl Tap {
    pub fn open(namespace: &Namespace, interface: &str) -> Self {
        let open = || {
            let protocol = i32::from((ETH_P_ALL as u16).to_be());
            let socket = Socket::new(Domain::PACKET, Type::RAW, Some(protocol.into()))?;
            let link = nix::ifaddrs::getifaddrs()?
                .filter(|entry| entry.interface_name == interface)
                .find_map(|entry| entry.address?.as_link_addr().copied());
            bind(socket.as_raw_fd(), &link.expect("the interface exists"))?;
            setsockopt(&socket, sockopt::RcvBufForce, &(32 << 20))?;
            socket.set_nonblocking(true)?;
            // Until it was bound, the socket heard every interface.
            while (&socket).read(&mut [0]).is_ok() {}
            Ok(socket)
        };
        Self { socket: namespace.enter(open).unwrap(), frames: Vec::new(), cursor: 0 }
    }

    pub fn send(&self, frame: &[u8]) {
        let start = Instant::now();
        // A veth refuses frames while its ring is full.
        while let Err(error) = self.socket.send(frame) {
            let is_busy =
                matches!(error.raw_os_error(), Some(nix::libc::ENOBUFS | nix::libc::EAGAIN));
            assert!(is_busy && start.elapsed() < PATIENCE, "cannot send a frame: {error}");
            std::thread::yield_now();
        }
    }

    /// All that has arrived since the tap was opened.
    pub fn frames(&mut self) -> &[Vec<u8>] {
        let mut buffer = [0; 10_000];
        loop {
            match recvfrom::<LinkAddr>(self.socket.as_raw_fd(), &mut buffer) {
                Ok((_, Some(from))) if from.pkttype() == nix::libc::PACKET_OUTGOING => {}
                Ok((length, _)) => self.frames.push(buffer[..length].to_vec()),
                Err(Errno::EAGAIN) => {
                    return &self.frames;
                }
                Err(error) => panic!("cannot read the tap: {error}"),
            }
        }
    }

    /// How many frames so far hold these bytes, in a tunnel or not.
    pub fn count(&mut self, bytes: impl AsRef<[u8]>) -> usize {
        self.frames().iter().filter(|frame| holds(frame, bytes.as_ref())).count()
    }

    /// Waits for the next frame that holds these bytes.
    #[track_caller]
    pub fn next(&mut self, bytes: impl AsRef<[u8]>) -> Vec<u8> {
        let (bytes, start) = (bytes.as_ref(), Instant::now());
        while start.elapsed() < PATIENCE {
            let cursor = self.cursor;
            match self.frames()[cursor..].iter().position(|frame| holds(frame, bytes)) {
                Some(skipped) => {
                    self.cursor += skipped + 1;
                    return self.frames[self.cursor - 1].clone();
                }
                None => self.wait(),
            }
        }
        panic!("no frame with \"{}\" arrived", bytes.escape_ascii());
    }

    /// Like [`Self::next`], for a frame whose outermost packet is UDP.
    #[track_caller]
    pub fn next_datagram(&mut self, bytes: impl AsRef<[u8]>) -> Datagram {
        Datagram::in_frame(&self.next(bytes)).expect("a UDP datagram")
    }

    fn wait(&self) {
        let readable = PollFd::new(self.socket.as_fd(), PollFlags::POLLIN);
        poll(&mut [readable], 100_u8).unwrap();
    }
}

/// An ICMP error quotes the packet that caused it, and is not that packet.
fn holds(frame: &[u8], bytes: &[u8]) -> bool {
    let is_icmp_error = match frame.get(12..14) {
        Some([0x08, 0x00]) => frame[23] == 1 && matches!(frame[34], 3 | 5 | 11),
        Some([0x86, 0xdd]) => frame[20] == 58 && frame[54] < 128,
        _ => false,
    };
    !is_icmp_error && frame.windows(bytes.len()).any(|window| window == bytes)
}
