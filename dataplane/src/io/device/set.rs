//! All devices in use, kept in step with the interfaces.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use anyhow::Result;
use tracing::warn;
use xtr_ebpf::Role;

use super::{Device, Setup, Wanted};
use crate::io::interface::Attached;
use crate::io::netlink::Netlink;
use crate::io::offloads::{self, NO_GRO, NO_MERGING, Offloads};
use crate::io::traffic::Total;

pub struct Devices {
    pub setup: Arc<Setup>,
    /// By index.
    pub all: BTreeMap<u32, Device>,
    /// Those that are no longer wanted. Dropping one gives it back, which can take a second.
    pub released: Vec<Device>,
    /// Those beneath a tenant port in generic mode, which must not merge segments.
    beneath: BTreeMap<u32, Offloads>,
    /// Unless this is set, they are left as they are for the next forwarder, if one will come.
    pub is_stopping: bool,
}

impl Devices {
    pub fn new(setup: Setup) -> Self {
        let (all, beneath) = (BTreeMap::new(), BTreeMap::new());
        Self { setup: Arc::new(setup), all, released: Vec::new(), beneath, is_stopping: false }
    }

    /// Releases the devices that no interface needs any more, and notes those that are new.
    pub fn follow(&mut self, interfaces: &mut [Attached], netlink: &mut Netlink) -> Result<()> {
        let (wanted, mut refused) = Wanted::by(&*interfaces);
        let has_new_users = |(index, device): (&u32, &Device)| {
            wanted.get(index).is_none_or(|it| it.users != device.wanted.users)
        };
        if self.all.iter().any(has_new_users) {
            self.harvest(interfaces, netlink);
        }
        for interface in interfaces {
            interface.rival = refused.remove(&interface.name);
        }
        let unwanted = self.all.extract_if(.., |index, _| !wanted.contains_key(index));
        self.released.extend(unwanted.map(|(_, device)| device));
        for (index, wanted) in wanted {
            match self.all.get_mut(&index) {
                Some(device) => device.follow(wanted)?,
                None => self.add(Device::new(wanted, self.setup.clone()), netlink),
            }
        }
        Ok(())
    }

    pub fn add(&mut self, mut device: Device, netlink: &mut Netlink) {
        device.harvest(netlink);
        self.all.insert(device.index(), device);
    }

    /// Puts a device back in its place, or releases it if it has lost that meanwhile.
    pub fn put_back(&mut self, mut device: Device) -> Result<()> {
        let Some(placeholder) = self.all.get_mut(&device.index()) else {
            self.released.push(device);
            return Ok(());
        };
        std::mem::swap(placeholder, &mut device);
        placeholder.follow(device.wanted.clone())
    }

    /// Those of an interface, with sockets or without.
    pub fn of<'a>(&'a self, interface: &'a Attached) -> impl Iterator<Item = &'a Device> + Clone {
        let members = interface.stack.iter().flat_map(|stack| &stack.members);
        members.filter(|_| interface.rival.is_none()).filter_map(|it| self.all.get(&it.link.index))
    }

    pub fn buffers(&self) -> usize {
        self.all.values().map(Device::buffers).sum()
    }

    /// Brings the interfaces' totals up to date.
    pub fn harvest(&mut self, interfaces: &mut [Attached], netlink: &mut Netlink) {
        for device in self.all.values_mut() {
            let mut growth = device.harvest(netlink);
            if device.wanted.has_vlans() {
                // The workers count these for each interface.
                Total::CARRIED.into_iter().for_each(|total| growth[total] = 0);
            }
            let first_user = device.wanted.users.values().next();
            if let Some(interface) = interfaces.iter_mut().find(|it| Some(&it.name) == first_user) {
                interface.harvested = interface.harvested + growth;
            }
        }
    }

    /// Stops the devices beneath tenant ports from merging segments, and lets the others again.
    pub fn tend_those_beneath(&mut self, interfaces: &[Attached]) {
        let tenants = interfaces.iter().filter(|it| it.role == Role::Tenant && it.is_taken());
        let links: Vec<_> = tenants.flat_map(|it| &it.stack).flat_map(|it| &it.beneath).collect();
        self.beneath.retain(|&index, _| links.iter().any(|link| link.index == index));
        for link in links {
            // A device of ours has seen to the rest, and must be the one to undo it.
            let rest = if self.all.contains_key(&link.index) { &[][..] } else { &NO_MERGING };
            if let Entry::Vacant(entry) = self.beneath.entry(link.index)
                && let Ok(offloads) = Offloads::open(link.index)
                && let Err(error) =
                    entry.insert(offloads).change(&[rest, &[NO_GRO]].concat(), &self.setup.run_dir)
            {
                warn!("{}: cannot turn off GRO ({error}), so the hosts' TCP will stall", link.name);
            }
        }
    }

    /// Ends what an earlier forwarder left on devices that are no longer in use, and on those above
    /// another of ours, which it would keep from being attached.
    pub fn end_unwanted_links(&self) {
        let is_above_ours =
            |it: &Device| it.wanted.beneath.iter().any(|index| self.all.contains_key(index));
        self.setup.manager.end_links(|index| self.all.get(&index).is_none_or(is_above_ours));
    }

    /// Call when all that can be attached is.
    pub fn restore_leftovers(&self) {
        self.setup.manager.end_links(|_| true);
        offloads::restore_leftovers(&self.setup.run_dir, |reminder| {
            self.all.values().any(|device| device.owns(reminder))
                || self.beneath.values().any(|offloads| offloads.owns(reminder))
        });
    }
}

impl Drop for Devices {
    fn drop(&mut self) {
        if !self.is_stopping && self.setup.manager.exists() {
            self.all.values_mut().for_each(Device::leave);
            self.beneath.values_mut().for_each(Offloads::leave);
        }
    }
}
