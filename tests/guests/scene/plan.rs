//! What a scene is made of, and building it.

use std::sync::Arc;

use xtr_lab::{Guest, GuestBuilder, Namespace, Switch};

use super::{Kernel, Model, Nic, Scene};
use crate::support::config::{bridged, port, routed_site};
use crate::support::{Edge, Fabric, Family, Host, Machine, Shell, XTR, kernel_bridge};

/// The other end of the tunnel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Far {
    /// The kernel's VXLAN device in a bridge. There is no Map-Server.
    Kernel,
    /// An xtr node on the same bridged segment, and a Map-Server.
    Bridged,
    /// An xtr node with another subnet of the VRF, and a Map-Server.
    Routed,
}

/// How the guest's uplinks `u0`, `u1`... reach the underlay, or its ports `t0`, `t1`... the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wiring {
    /// So many NICs, all on the one LAN.
    Direct(usize),
    /// So many NICs, cabled to `su0`, `su1`... or `st0`, `st1`... in the guest's namespace
    /// `switch`, where `su` or `st` leads on to the LAN. All are up. The test joins them, with a
    /// bond, VLANs or a bridge.
    Switched(usize),
}

/// Change what differs: `Plan { cpus: 2, ..Plan::new(kernel, model) }.boot()`.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub kernel: Kernel,
    pub model: Model,
    pub cpus: u32,
    pub queues: u32,
    /// See [`Nic::queues_in_use`].
    pub queues_in_use: Option<u32>,
    /// See [`Nic::offloads`].
    pub offloads: bool,
    pub uplink_mtu: u32,
    pub host_mtu: u32,
    pub uplinks: Wiring,
    pub ports: Wiring,
    pub underlay: Family,
    pub far: Far,
}

impl Plan {
    pub fn new(kernel: Kernel, model: Model) -> Self {
        Self {
            kernel,
            model,
            cpus: 1,
            queues: 1,
            queues_in_use: None,
            offloads: false,
            uplink_mtu: 1600,
            host_mtu: 1500,
            uplinks: Wiring::Direct(1),
            ports: Wiring::Direct(1),
            underlay: Family::V4,
            far: Far::Kernel,
        }
    }

    /// A scene in which xtr does not run yet. A single direct uplink has the guest's address;
    /// otherwise call [`Scene::address`].
    #[track_caller]
    pub fn boot(self) -> Scene {
        self.boot_with(|guest, _| guest)
    }

    /// Like [`Self::boot`]. `extend` may add NICs, tools and files to the guest.
    #[track_caller]
    pub fn boot_with(self, extend: impl FnOnce(GuestBuilder, &Fabric) -> GuestBuilder) -> Scene {
        let mut fabric = match self.far {
            Far::Kernel => Fabric::new(self.underlay),
            Far::Bridged | Far::Routed => Fabric::with_map_server(self.underlay),
        };
        fabric.mtu = self.uplink_mtu;
        let host = Host::unplugged(&fabric.lab, 1, 10);

        let guest = Guest::builder(self.kernel).cpus(self.cpus).program(XTR);
        let underlay = fabric.switch.namespace();
        let (guest, uplinks) = self.wire(guest, "u", self.uplinks, self.uplink_mtu, underlay);
        let (guest, ports) = self.wire(guest, "t", self.ports, self.host_mtu, &host);
        let guest = Arc::new(extend(guest, &fabric).boot(&fabric.lab).unwrap());
        fill_switch(&guest, [("u", self.uplinks), ("t", self.ports)]);
        for tap in uplinks {
            underlay.sh(&format!("ip link set dev {tap} master {}", Switch::BRIDGE));
        }
        plug_in(&host, &ports);

        let (peer, far, _far_edge) = self.far_side(&fabric);
        let (neighbor, rloc) = (fabric.attach(3), fabric.rloc(1));
        let scene = Scene { plan: self, guest, host, far, _far_edge, peer, neighbor, rloc, fabric };
        if self.uplinks == Wiring::Direct(1) {
            scene.address("u0");
        }
        scene
    }

    /// Adds one side's NICs, and returns the taps that they will have in `lan`.
    fn wire(
        &self,
        mut guest: GuestBuilder,
        side: &str,
        wiring: Wiring,
        mtu: u32,
        lan: &Namespace,
    ) -> (GuestBuilder, Vec<String>) {
        let own = |n| {
            let nic = Nic::new(self.model, &format!("{side}{n}")).mtu(mtu).queues(self.queues);
            self.queues_in_use.into_iter().fold(nic, Nic::queues_in_use)
        };
        let outward = match wiring {
            Wiring::Direct(count) => (0..count).map(|n| own(n).offloads(self.offloads)).collect(),
            Wiring::Switched(count) => {
                // The cheapest to emulate.
                let switch_port = |name: String| Nic::new(Model::Virtio, &name).mtu(mtu);
                for n in 0..count {
                    guest = guest.nic_pair(own(n), switch_port(format!("s{side}{n}")));
                }
                vec![switch_port(format!("s{side}"))]
            }
        };
        let taps: Vec<_> = (0..outward.len()).map(|n| format!("to-{side}{n}")).collect();
        for (nic, tap) in outward.into_iter().zip(&taps) {
            guest = guest.nic(nic, lan, tap);
        }
        (guest, taps)
    }

    fn far_side(&self, fabric: &Fabric) -> (Machine, Host, Option<Edge>) {
        let mtu = self.host_mtu;
        let (peer, far) = match self.far {
            Far::Kernel => kernel_bridge(fabric, &format!("remote {}", fabric.rloc(1))),
            Far::Bridged | Far::Routed => {
                let peer = fabric.attach(2);
                let subnet = if self.far == Far::Routed { 2 } else { 1 };
                let far = fabric.host(&peer, "eth1", subnet, 20);
                (peer, far)
            }
        };
        far.sh(&format!("ip link set dev eth0 mtu {mtu}"));
        peer.sh(&format!("ip link set dev eth1 mtu {mtu}"));
        let site = match self.far {
            Far::Kernel => {
                peer.sh(&format!("ip link set dev tunnel mtu {mtu}"));
                None
            }
            Far::Bridged => Some(bridged() + &port("eth1", 1)),
            Far::Routed => Some(routed_site("vxlan-gbp", 2)),
        };
        let edge = site.map(|site| peer.start(&(fabric.server() + &site)));
        (peer, far, edge)
    }
}

/// Moves the switch's NICs into their namespace.
fn fill_switch(guest: &Guest, sides: [(&str, Wiring); 2]) {
    for (side, wiring) in sides {
        let Wiring::Switched(count) = wiring else { continue };
        let nics: String = (0..count).map(|n| format!(" s{side}{n}")).collect();
        let script = format!(
            "[ -e /run/netns/switch ] || ip netns add switch
             for nic in s{side}{nics}; do ip link set dev $nic netns switch up; done"
        );
        guest.run(&script).unwrap();
    }
}

/// Makes the host's `eth0`: the one tap itself, or a bridge of several.
fn plug_in(host: &Host, taps: &[String]) {
    if let [tap] = taps {
        host.sh(&format!("ip link set dev {tap} down\nip link set dev {tap} name eth0"));
        // The guest pulls its cable by the old name.
        host.sh(&format!("ip link property add dev eth0 altname {tap}"));
    } else {
        host.sh("ip link add eth0 type bridge mcast_snooping 0");
        for tap in taps {
            host.sh(&format!("ip link set dev {tap} master eth0"));
        }
    }
    host.sh(&format!("ip link set dev eth0 address {} up", host.mac));
    host.configure();
}
