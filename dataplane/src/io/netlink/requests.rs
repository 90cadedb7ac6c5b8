//! A request and its whole answer. Part of a dump never passes for all of it.

use std::io::{self, ErrorKind};

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkBuffer, NetlinkDeserializable,
    NetlinkHeader, NetlinkMessage, NetlinkPayload, NetlinkSerializable,
};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

use super::messages;

/// A table that changes without pause could interrupt every dump of it.
const DUMP_TRIES: usize = 5;

/// The way to the kernel. Tests put canned replies in its place.
pub(super) trait Transport: Send {
    fn send(&mut self, request: &[u8]) -> io::Result<()>;
    fn receive(&mut self) -> io::Result<Vec<u8>>;
}

impl Transport for Socket {
    fn send(&mut self, request: &[u8]) -> io::Result<()> {
        Socket::send(self, request, 0).map(drop)
    }

    fn receive(&mut self) -> io::Result<Vec<u8>> {
        self.recv_from_full().map(|(datagram, _)| datagram)
    }
}

pub struct Netlink {
    transport: Box<dyn Transport>,
    sequence: u32,
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        bound_socket().map(Self::over)
    }

    /// The kernel honours the filters of this one's dumps.
    pub fn open_filtering() -> io::Result<Self> {
        let socket = bound_socket()?;
        socket.set_netlink_get_strict_chk(true)?;
        Ok(Self::over(socket))
    }

    pub(super) fn over(transport: impl Transport + 'static) -> Self {
        Self { transport: Box::new(transport), sequence: 0 }
    }

    pub(super) fn request<M>(&mut self, request: M, flags: u16) -> io::Result<Vec<M>>
    where
        M: NetlinkSerializable + NetlinkDeserializable,
    {
        let is_dump = flags & NLM_F_DUMP == NLM_F_DUMP;
        let mut message =
            NetlinkMessage::new(NetlinkHeader::default(), NetlinkPayload::InnerMessage(request));
        // Every answer then has a last message: the end of a dump, or an acknowledgement.
        message.header.flags = NLM_F_REQUEST | flags | if is_dump { 0 } else { NLM_F_ACK };
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        let mut tries_left = if is_dump { DUMP_TRIES } else { 1 };
        loop {
            self.sequence = self.sequence.wrapping_add(1);
            message.header.sequence_number = self.sequence;
            message.serialize(&mut bytes);
            tries_left -= 1;
            match self.transport.send(&bytes).and_then(|()| self.read_answer()) {
                Err(error) if tries_left > 0 && is_transient(&error) => {}
                outcome => return outcome,
            }
        }
    }

    /// An interrupted dump is read to its end, as the kernel starts no other before that.
    fn read_answer<M: NetlinkDeserializable>(&mut self) -> io::Result<Vec<M>> {
        let (mut answers, mut was_interrupted) = (Vec::new(), false);
        loop {
            let datagram = self.transport.receive()?;
            for bytes in messages(&datagram) {
                let header = NetlinkBuffer::new(bytes);
                if header.sequence_number() != self.sequence {
                    continue;
                }
                // Any one message may carry the flag, even one that we cannot read.
                was_interrupted |= header.flags() & NLM_F_DUMP_INTR != 0;
                let code = match NetlinkMessage::deserialize(bytes).map(|it| it.payload) {
                    Ok(NetlinkPayload::InnerMessage(answer)) => {
                        answers.push(answer);
                        continue;
                    }
                    Ok(NetlinkPayload::Error(error)) => error.raw_code(),
                    Ok(NetlinkPayload::Done(done)) => done.code,
                    _ => continue,
                };
                return if code < 0 {
                    Err(io::Error::from_raw_os_error(code.saturating_neg()))
                } else if was_interrupted {
                    Err(io::Error::new(ErrorKind::Interrupted, "it changed while it was read"))
                } else {
                    Ok(answers)
                };
            }
        }
    }
}

fn bound_socket() -> io::Result<Socket> {
    let mut socket = Socket::new(NETLINK_ROUTE)?;
    socket.bind_auto()?;
    Ok(socket)
}

/// The error is no answer to the question, and asking again may bring one.
pub(super) fn is_transient(error: &io::Error) -> bool {
    error.kind() == ErrorKind::Interrupted
        || matches!(error.raw_os_error(), Some(libc::ENOBUFS | libc::ENOMEM | libc::EBUSY))
}

#[cfg(test)]
mod tests {
    use super::super::canned::{Reply, address};
    use super::*;

    /// The addresses that a dump gives, if it takes just these replies.
    fn dumped(replies: Vec<Reply>) -> io::Result<Vec<String>> {
        let (mut netlink, script) = Netlink::canned();
        script.add(replies);
        let addresses = netlink.addresses();
        assert!(script.is_finished(), "it stopped asking too soon");
        Ok(addresses?.iter().map(|known| known.address.to_string()).collect())
    }

    fn part() -> Reply {
        Reply::of([address(2, "192.0.2.1"), address(2, "192.0.2.2")])
    }

    #[test]
    fn a_dump_that_is_interrupted_at_any_message_or_fails_at_its_end_is_repeated() {
        let interrupted = (0..3).map(|at| part().interrupted_at(at));
        for first in interrupted.chain([part().failing(libc::ENOMEM), Reply::error(libc::EBUSY)]) {
            let whole = Reply::of([address(2, "192.0.2.3")]);
            assert_eq!(dumped(vec![first, whole]).unwrap(), ["192.0.2.3"]);
        }
    }

    #[test]
    fn a_dump_that_is_always_interrupted_is_given_up() {
        let replies = (0..DUMP_TRIES).map(|_| part().interrupted_at(1));
        assert_eq!(dumped(replies.collect()).unwrap_err().kind(), ErrorKind::Interrupted);
    }

    #[test]
    fn a_lasting_error_at_the_end_of_a_dump_is_reported_at_once() {
        let error = dumped(vec![part().failing(libc::EINVAL)]).unwrap_err();
        assert_eq!(error.raw_os_error(), Some(libc::EINVAL));
    }

    #[test]
    fn the_rest_of_a_dump_that_could_not_be_received_is_not_taken_for_the_next() {
        let replies = vec![part().overrun_at(1), Reply::of([address(2, "192.0.2.3")])];
        assert_eq!(dumped(replies).unwrap(), ["192.0.2.3"]);
    }
}
