//! Which of the machine's addresses are this node's RLOCs.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use tracing::warn;
use xtr_model::Rloc;
use xtr_model::config::{self, Config};

use super::Underlay;
use crate::io::netlink::Netlink;

/// Refuses an underlay whose RLOCs the machine does not have.
pub fn check_rlocs(underlay: &config::Underlay, netlink: &mut Netlink) -> Result<()> {
    let addresses = netlink.addresses().context("cannot list the machine's addresses")?;
    for rloc in &underlay.rlocs {
        ensure!(
            addresses.iter().any(|known| known.address == *rloc),
            "RLOC {rloc} is not an address of this machine; correct rlocs, or add it with `ip address add`"
        );
    }
    let mut has_rloc = !underlay.rlocs.is_empty();
    for name in &underlay.interfaces {
        // One that is missing is the greater fault, and taking it over reports that.
        has_rloc |= netlink.link(name)?.filter(|link| link.mac.is_some()).is_none_or(|link| {
            addresses.iter().any(|known| known.is_global && known.interface_index == link.index)
        });
    }
    ensure!(
        has_rloc,
        "{} has no global address to use as RLOC; add one, or name one in rlocs",
        underlay.interfaces.join(", ")
    );
    Ok(())
}

impl Underlay {
    /// Keeps the old ones if it fails: with fewer, RLOCs would be withdrawn.
    pub(super) fn read_addresses(&mut self) {
        match self.netlink.addresses() {
            Ok(addresses) => self.addresses = addresses,
            Err(error) => self.fall_behind(format_args!("the machine's addresses: {error}")),
        }
    }

    pub(super) fn fall_behind(&mut self, what: std::fmt::Arguments) {
        self.is_behind = true;
        if self.peers.unanswered.is_due() {
            warn!("cannot read {what}; what was known stands, and the kernel is asked again");
        }
    }

    /// Leaves out an RLOC whose uplink is down, so that it is neither registered nor sent from,
    /// unless no other of its IP version is left.
    pub(super) fn without_dead_links(&self, rlocs: Vec<Rloc>) -> Vec<Rloc> {
        let is_live = |rloc: &Rloc| {
            let mut places = self.addresses.iter().filter(|known| known.address == *rloc);
            places.any(|known| {
                self.underlay_interface(known.interface_index).is_none_or(|it| it.link.is_up)
            })
        };
        let has_live_sibling = |rloc: &Rloc| {
            rlocs.iter().any(|other| other.is_ipv4() == rloc.is_ipv4() && is_live(other))
        };
        rlocs.iter().copied().filter(|rloc| is_live(rloc) || !has_live_sibling(rloc)).collect()
    }

    /// The configured RLOCs that the machine has, or by default the underlay's global addresses.
    pub(super) fn current_rlocs(&self, configured: &[Rloc]) -> Vec<Rloc> {
        let usable = || self.addresses.iter().filter(|known| !known.is_tentative);
        if !configured.is_empty() {
            return configured
                .iter()
                .copied()
                .filter(|&rloc| usable().any(|known| known.address == rloc))
                .collect();
        }
        let global = usable().filter(|known| {
            known.is_global && self.underlay_interface(known.interface_index).is_some()
        });
        global
            .map(|known| known.address)
            .collect::<BTreeSet<_>>()
            .into_iter()
            .take(Config::MAX_RLOCS)
            .collect()
    }
}
