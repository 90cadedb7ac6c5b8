//! A kernel for tests, which answers each request with the next of the replies that it was given.

use std::collections::VecDeque;
use std::io;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};

use ipnet::IpNet;
use netlink_packet_core::{
    NLM_F_DUMP_INTR, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NetlinkSerializable,
};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::route::{RouteAttribute, RouteMessage, RouteType};

use super::requests::Transport;
use super::{Netlink, family};

const HEADER_LEN: usize = 16;

/// Each message is a datagram of its own. `None` is one whose reception fails.
pub struct Reply(Vec<Option<Vec<u8>>>);

impl Reply {
    pub fn of(messages: impl IntoIterator<Item = Message>) -> Self {
        let serialized = messages.into_iter().map(|message| {
            let mut payload = vec![0; NetlinkSerializable::buffer_len(&message)];
            message.serialize(&mut payload);
            framed(NetlinkSerializable::message_type(&message), &payload)
        });
        Self(serialized.chain([framed(NLMSG_DONE, &[0; 4])]).collect())
    }

    pub fn error(code: i32) -> Self {
        Self(vec![framed(NLMSG_ERROR, &[&(-code).to_ne_bytes()[..], &[0; HEADER_LEN]].concat())])
    }

    /// Puts an error in the message that ends the dump.
    pub fn failing(mut self, code: i32) -> Self {
        *self.0.last_mut().unwrap() = framed(NLMSG_DONE, &(-code).to_ne_bytes());
        self
    }

    pub fn interrupted_at(mut self, at: usize) -> Self {
        NetlinkBuffer::new(self.0[at].as_mut().unwrap()).set_flags(NLM_F_DUMP_INTR);
        self
    }

    pub fn overrun_at(mut self, at: usize) -> Self {
        self.0.insert(at, None);
        self
    }
}

fn framed(kind: u16, payload: &[u8]) -> Option<Vec<u8>> {
    let mut message = NetlinkBuffer::new([&[0; HEADER_LEN], payload].concat());
    message.set_length((HEADER_LEN + payload.len()) as u32);
    message.set_message_type(kind);
    Some(message.into_inner())
}

pub fn address(interface_index: u32, address: &str) -> Message {
    let (address, mut message) = (address.parse().unwrap(), AddressMessage::default());
    (message.header.family, message.header.index) = (family(address), interface_index);
    message.attributes.push(AddressAttribute::Local(address));
    Message::NewAddress(message)
}

pub fn route(table: u32, prefix: &str, gateway: &str) -> Message {
    let (prefix, gateway): (IpNet, IpAddr) = (prefix.parse().unwrap(), gateway.parse().unwrap());
    let mut route = RouteMessage::default();
    (route.header.address_family, route.header.kind) = (family(gateway), RouteType::Unicast);
    route.header.destination_prefix_length = prefix.prefix_len();
    route.attributes = vec![
        RouteAttribute::Table(table),
        RouteAttribute::Destination(prefix.addr().into()),
        RouteAttribute::Gateway(gateway.into()),
        RouteAttribute::Oif(2),
    ];
    Message::NewRoute(route)
}

/// The replies that have not been asked for yet.
#[derive(Clone, Default)]
pub struct Script(Arc<Mutex<VecDeque<Reply>>>);

impl Script {
    pub fn add(&self, replies: impl IntoIterator<Item = Reply>) {
        self.0.lock().unwrap().extend(replies);
    }

    pub fn is_finished(&self) -> bool {
        self.0.lock().unwrap().is_empty()
    }
}

struct Kernel {
    script: Script,
    unread: VecDeque<Option<Vec<u8>>>,
}

impl Transport for Kernel {
    fn send(&mut self, request: &[u8]) -> io::Result<()> {
        let mut reply = self.script.0.lock().unwrap().pop_front().expect("no further request");
        let sequence = NetlinkBuffer::new(request).sequence_number();
        for message in reply.0.iter_mut().flatten() {
            NetlinkBuffer::new(message).set_sequence_number(sequence);
        }
        self.unread.extend(reply.0);
        Ok(())
    }

    fn receive(&mut self) -> io::Result<Vec<u8>> {
        let datagram = self.unread.pop_front().expect("no reading past the end of a reply");
        datagram.ok_or(io::Error::from_raw_os_error(libc::ENOBUFS))
    }
}

impl Netlink {
    pub fn canned() -> (Self, Script) {
        let script = Script::default();
        (Self::over(Kernel { script: script.clone(), unread: VecDeque::new() }), script)
    }
}
