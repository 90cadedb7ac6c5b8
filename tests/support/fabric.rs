//! An underlay LAN, and the machines on it.

use std::ops::Deref;

use xtr_lab::{Lab, MapServer, Namespace, Switch};

use super::{Edge, Host, Tap, XTR, config};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn pick<T>(self, v4: T, v6: T) -> T {
        if self == Self::V4 { v4 } else { v6 }
    }

    /// An address in the underlay. Network 0 is the [`Fabric`]'s LAN.
    pub fn underlay(self, network: u8, machine: u8) -> String {
        self.pick(
            format!("198.18.{network}.{machine}"),
            format!("2001:db8:f0{network:02}::{machine}"),
        )
    }

    /// An address with the length of its LAN.
    pub fn on_lan(self, address: &str) -> String {
        format!("{address}/{}", self.pick(24, 64))
    }
}

pub struct Fabric {
    pub family: Family,
    /// Of the machines attached from now on.
    pub mtu: u32,
    pub queues: u32,
    pub map_server: Option<(MapServer, Machine)>,
    pub switch: Switch,
    pub lab: Lab,
}

/// A namespace whose `eth0` is on the underlay.
#[derive(Clone)]
pub struct Machine {
    namespace: Namespace,
    switch: Namespace,
    switch_port: String,
    pub rloc: String,
}

impl Fabric {
    pub fn new(family: Family) -> Self {
        let lab = Lab::new().unwrap();
        let switch = lab.switch("underlay").unwrap();
        Self { family, mtu: 1600, queues: 1, map_server: None, switch, lab }
    }

    pub fn with_map_server(family: Family) -> Self {
        let mut fabric = Self::new(family);
        let machine = fabric.attach(100);
        let server = MapServer::start(XTR, &machine, &config::map_server(&machine.rloc)).unwrap();
        fabric.map_server = Some((server, machine));
        fabric
    }

    /// The `[[mapping.server]]` section for machine 100.
    pub fn server(&self) -> String {
        config::server(&self.rloc(100))
    }

    pub fn rloc(&self, number: u8) -> String {
        self.family.underlay(0, number)
    }

    pub fn attach(&self, number: u8) -> Machine {
        let namespace = self.lab.namespace(&format!("node{number}")).unwrap();
        let end = namespace.end("eth0").mtu(self.mtu).queues(self.queues);
        let switch_port = self.switch.connect(end).unwrap();
        let rloc = self.rloc(number);
        namespace.add_address("eth0", &self.family.on_lan(&rloc)).unwrap();
        Machine { namespace, switch: self.switch.namespace().clone(), switch_port, rloc }
    }

    /// Host `number` of `subnet`, cabled to a new `port` of `node`.
    pub fn host(&self, node: &Namespace, port: &str, subnet: u8, number: u8) -> Host {
        let host = Host::unplugged(&self.lab, subnet, number);
        xtr_lab::veth(host.end("eth0").mac(host.mac), node.end(port)).unwrap();
        host.configure();
        host
    }

    /// Runs `xtr lig` beside the Map-Server, and returns the first record.
    pub fn lig(&self, iid: u32, eid: &str) -> serde_json::Value {
        let (_, machine) = self.map_server.as_ref().expect("a Map-Server");
        let (iid, resolver) = (iid.to_string(), &machine.rloc);
        let answer =
            machine.run_args([XTR, "lig", eid, "--iid", &iid, "--resolver", resolver, "--json"]);
        serde_json::from_str::<serde_json::Value>(&answer.unwrap()).unwrap()["records"][0].take()
    }
}

impl Machine {
    /// Runs a node here. `rest` follows the `[underlay]` section.
    pub fn start(&self, rest: &str) -> Edge {
        Edge::start(self, &self.config(rest))
    }

    pub fn config(&self, rest: &str) -> String {
        format!("[underlay]\ninterfaces = ['eth0']\n{rest}")
    }

    /// Sees all that this machine sends into the underlay.
    pub fn wire(&self) -> Tap {
        Tap::open(&self.switch, &self.switch_port)
    }
}

impl Deref for Machine {
    type Target = Namespace;

    fn deref(&self) -> &Namespace {
        &self.namespace
    }
}
