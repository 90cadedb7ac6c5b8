//! Cables and switches.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use anyhow::Result;

use crate::{Namespace, wait_for};

/// One end of a veth pair; made by [`Namespace::end`].
#[derive(Clone, Debug)]
pub struct End<'a> {
    namespace: &'a Namespace,
    interface: String,
    mtu: u32,
    mac: Option<String>,
    queues: u32,
}

impl<'a> End<'a> {
    pub(crate) fn new(namespace: &'a Namespace, interface: &str) -> Self {
        Self { namespace, interface: interface.to_owned(), mtu: 1500, mac: None, queues: 1 }
    }

    /// 1,500 by default.
    pub fn mtu(self, mtu: u32) -> Self {
        Self { mtu, ..self }
    }

    /// Random by default.
    pub fn mac(self, mac: impl ToString) -> Self {
        Self { mac: Some(mac.to_string()), ..self }
    }

    /// Receive and transmit queues; one by default. Native XDP on a veth needs at least as many
    /// as the other end has.
    pub fn queues(self, queues: u32) -> Self {
        Self { queues, ..self }
    }

    fn arguments(&self) -> String {
        let Self { namespace, interface, mtu, mac, queues } = self;
        let mac = mac.as_ref().map(|mac| format!("address {mac}")).unwrap_or_default();
        format!(
            "name {interface} netns {} mtu {mtu} numrxqueues {queues} numtxqueues {queues} {mac}",
            namespace.name()
        )
    }
}

/// Creates a veth pair, with offloads at their defaults, and returns once both ends carry traffic.
pub fn veth(a: End<'_>, b: End<'_>) -> Result<()> {
    a.namespace.ip(&format!("link add {} type veth peer {}", a.arguments(), b.arguments()))?;
    for end in [&a, &b] {
        end.namespace.ip(&format!("link set dev {} up", end.interface))?;
    }
    [a, b].iter().try_for_each(|end| wait_until_up(end.namespace, &end.interface))
}

/// The kernel starts a link's queues a moment after its carrier appears.
fn wait_until_up(namespace: &Namespace, interface: &str) -> Result<()> {
    let what = format!("{interface} in {} to come up", namespace.name());
    wait_for(&what, Duration::from_secs(10), || {
        Ok((namespace.link(interface)?["operstate"] == "UP").then_some(()))
    })
}

/// A kernel bridge in a namespace of its own; made by [`crate::Lab::switch`].
#[derive(Debug)]
pub struct Switch {
    namespace: Namespace,
    ports: AtomicU32,
}

impl Switch {
    /// The bridge's interface, for captures and addresses.
    pub const BRIDGE: &str = "br0";

    pub(crate) fn create(namespace: Namespace) -> Result<Self> {
        // Without snooping, multicast floods and needs no querier.
        namespace.ip(&format!("link add {} up type bridge mcast_snooping 0", Self::BRIDGE))?;
        Ok(Self { namespace, ports: 0.into() })
    }

    pub fn namespace(&self) -> &Namespace {
        &self.namespace
    }

    /// Creates `end`, cabled to a new port with the same MTU and queues. Returns the port's name.
    pub fn connect(&self, end: End<'_>) -> Result<String> {
        let port = format!("port{}", self.ports.fetch_add(1, Ordering::Relaxed));
        veth(self.namespace.end(&port).mtu(end.mtu).queues(end.queues), end)?;
        self.namespace.ip(&format!("link set dev {port} master {}", Self::BRIDGE))?;
        wait_until_up(&self.namespace, Self::BRIDGE)?;
        Ok(port)
    }
}
