//! The agent with its Map-Servers and its peers. Scenario numbers are those of docs/interop.md.

mod hints;
mod lookups;
mod mobility;
mod owners;
mod registration;
mod reloads;
mod resolution;

use std::net::UdpSocket;

use serde_json::Value;
use xtr_lab::MapServer;
use xtr_wire::control::{Message, PORT};

use crate::support::config::{map_server, routed_site};
use crate::support::{
    Datagram, Edge, Fabric, Family, Machine, Pair, Shell, Site, Tap, XTR, eventually, receive,
};

const RESOLVER_KEY: &str = "resolver.key = 'resolver-key'\n";

/// A Map-Server on a new machine. `keys` go at the top of its file.
fn start_server(fabric: &Fabric, number: u8, keys: &str) -> (MapServer, Machine) {
    let machine = fabric.attach(number);
    let file = keys.to_owned() + &map_server(&machine.rloc);
    (MapServer::start(XTR, &machine, &file).unwrap(), machine)
}

fn counter(edge: &Edge, name: &str) -> u64 {
    edge.number("counters", &format!("/control/{name}"))
}

fn server_row(edge: &Edge, role: &str, address: &str) -> Value {
    let mut rows = edge.rows("servers").into_iter();
    rows.find(|row| row["role"] == role && row["address"] == address).unwrap()
}

fn locator_row(edge: &Edge, rloc: &str) -> Value {
    edge.rows("locators").into_iter().find(|row| row["rloc"] == rloc).unwrap_or_default()
}

/// The control messages that have passed a tap.
fn messages(wire: &mut Tap) -> Vec<Message> {
    let datagrams = wire.frames().iter().filter_map(|frame| Datagram::in_frame(frame));
    let control = datagrams.filter(|datagram| datagram.destination.port() == PORT);
    control.map(|datagram| Message::parse(&datagram.payload).unwrap()).collect()
}

/// Changes a part of a node's file, and does not tell the node.
#[track_caller]
fn edit(edge: &Edge, from: &str, to: &str) {
    let text = std::fs::read_to_string(edge.config_path()).unwrap();
    assert!(text.contains(from), "{from} is not in {text}");
    std::fs::write(edge.config_path(), text.replace(from, to)).unwrap();
}

fn send_to_node(from: &UdpSocket, node: &Machine, message: &Message) {
    from.send_to(&message.to_bytes(), (&*node.rloc, PORT)).unwrap();
}
