//! The network that guest tests start from. Helpers panic, so that a failure prints the logs.
//!
//! ```text
//! host ---- t0 [guest] u0 ---- underlay LAN ---- peer ---- far
//!                                  |  |
//!                         Map-Server  neighbor
//! ```

mod login;
mod node;
mod plan;
mod traffic;

use std::sync::Arc;
use std::time::Duration;

use xtr_lab::{Guest, wait_for};
pub use xtr_lab::{Kernel, Model, Nic, Signal};

pub use login::Login;
pub use node::GuestNode;
pub use plan::{Far, Plan, Wiring};
pub use traffic::{assert_every_size, assert_pings, assert_tcp, wait_for_ping};

use crate::support::config::{bridged, bridged_site, port, routed, vrf};
use crate::support::{Edge, Fabric, Family, Host, Machine};

pub const PATIENCE: Duration = Guest::PATIENCE;

/// Like the end-to-end tests' own, with the patience and the pace that an emulated CPU needs.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let probe = || {
        let met = condition();
        if !met {
            std::thread::sleep(Duration::from_millis(200));
        }
        Ok(met.then_some(()))
    };
    wait_for(what, PATIENCE, probe).unwrap();
}

/// Made by [`Plan::boot`]. Fields drop in order, so the fabric comes last.
pub struct Scene {
    pub plan: Plan,
    pub guest: Arc<Guest>,
    /// Host 10 of subnet 1, behind the guest's port.
    pub host: Host,
    /// Host 20, behind the peer: of subnet 2 if routed, or else of subnet 1.
    pub far: Host,
    /// The node on the peer, unless that is the kernel.
    pub _far_edge: Option<Edge>,
    /// Machine 2 of the underlay.
    pub peer: Machine,
    /// Machine 3, which runs nothing.
    pub neighbor: Machine,
    /// The guest's address, as machine 1.
    pub rloc: String,
    pub fabric: Fabric,
}

impl Scene {
    /// Runs a script in the guest, up to its first failing line, and returns what it printed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.guest.run(script).unwrap()
    }

    /// Runs a script in the guest's switch. See [`Wiring::Switched`].
    #[track_caller]
    pub fn switch(&self, script: &str) {
        self.guest.write("/tmp/switch.sh", script).unwrap();
        self.sh("ip netns exec switch sh -e /tmp/switch.sh");
    }

    /// Joins some of the switch's interfaces.
    #[track_caller]
    pub fn bridge(&self, name: &str, ports: &[&str]) {
        self.switch(&format!(
            "ip link add {name} up type bridge mcast_snooping 0
             for port in {}; do ip link set dev $port master {name}; done",
            ports.join(" ")
        ));
    }

    /// Gives an interface the guest's underlay address, and waits until that answers.
    #[track_caller]
    pub fn address(&self, uplink: &str) {
        self.sh(&format!("ip address add {} dev {uplink}", self.plan.underlay.on_lan(&self.rloc)));
        wait_for_ping(&self.neighbor, &self.rloc);
    }

    /// A file that fits the plan's far side. `keys` follows `[underlay]`, and the file ends inside
    /// its `[[port]]`.
    pub fn config(&self, uplink: &str, tenant_port: &str, keys: &str) -> String {
        let site = match self.plan.far {
            Far::Kernel => bridged_site(&[&self.peer.rloc], "").replace("eth1", tenant_port),
            Far::Bridged => self.fabric.server() + &bridged() + &port(tenant_port, 1),
            Far::Routed => {
                self.fabric.server() + &vrf("vxlan-gbp") + &routed(1) + &port(tenant_port, 1)
            }
        };
        format!("[underlay]\ninterfaces = ['{uplink}']\n{keys}\n{site}")
    }

    /// Runs a node on `u0` and `t0`, and returns once the hosts reach each other.
    #[track_caller]
    pub fn start(&self, keys: &str) -> GuestNode {
        self.start_with(&self.config("u0", "t0", keys))
    }

    /// Like [`Self::start`], with a whole file.
    #[track_caller]
    pub fn start_with(&self, config: &str) -> GuestNode {
        let mut node = self.configure(config);
        node.launch("run");
        self.wait_for_traffic();
        node
    }

    /// Writes the node's file, and starts nothing.
    #[track_caller]
    pub fn configure(&self, config: &str) -> GuestNode {
        GuestNode::configure(self.guest.clone(), config)
    }

    /// Waits until the hosts reach each other in both families.
    #[track_caller]
    pub fn wait_for_traffic(&self) {
        for family in Family::BOTH {
            if self.plan.far == Far::Routed {
                wait_for_ping(&self.far, &self.far.gateway(family));
                wait_for_ping(&self.host, &self.host.gateway(family));
            }
            wait_for_ping(&self.host, self.far.address(family));
            wait_for_ping(&self.far, self.host.address(family));
        }
    }

    /// Small and full-size pings, and TCP, pass in both families and both directions.
    #[track_caller]
    pub fn assert_traffic(&self) {
        for (from, to) in [(&self.host, &self.far), (&self.far, &self.host)] {
            for family in Family::BOTH {
                let full = self.plan.host_mtu - family.pick(28, 48);
                assert_pings(from, to.address(family), &[56, 1100, full]);
                assert_tcp(from, to, to.address(family), 1_000_000);
            }
        }
    }

    /// A TCP session from the neighbor to the guest's own address.
    #[track_caller]
    pub fn login(&self) -> Login {
        Login::open(&self.guest, &self.neighbor, &self.rloc)
    }

    #[track_caller]
    pub fn carrier_changes(&self, interface: &str) -> u64 {
        self.guest.carrier_changes(interface).unwrap()
    }

    /// The id of the XDP program on an interface, in any mode.
    #[track_caller]
    pub fn xdp_program(&self, interface: &str) -> Option<u64> {
        let link = self.guest.link(interface).unwrap();
        link["xdp"]["attached"][0]["prog"]["id"].as_u64()
    }
}
