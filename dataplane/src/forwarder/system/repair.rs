//! Gives sockets to each device that has none, or none that fit, and gives back those that are no
//! longer wanted.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tracing::info;

use super::System;
use crate::forwarder::Start;
use crate::forwarder::device_setup::DeviceSetup;
use crate::forwarder::task::{self, Task};
use crate::io::device::Device;
use crate::io::doorbell::Doorbell;
use crate::tables::Topology;

/// Devices that were taken out, each with what came of setting it up.
pub type Repairs = Vec<(Device, Result<()>)>;

impl System {
    /// Sets the devices up at the start, when there is nothing else to do meanwhile.
    pub fn take_devices(&mut self, start: Start, topology: &Topology) -> Result<()> {
        self.devices.end_unwanted_links();
        let mut setup = DeviceSetup::new(&self.memory, &self.devices, false);
        for index in self.due(Duration::ZERO) {
            let Some(device) = self.devices.all.get_mut(&index) else { continue };
            match setup.set_up(device) {
                Ok(()) => device.announce(),
                Err(error) if start == Start::Fresh => {
                    return Err(error).context(device.wanted.blame());
                }
                Err(error) => device.set_aside(&error, Duration::ZERO),
            }
        }
        self.announce_interfaces(topology);
        Ok(())
    }

    /// Has `garbage` dropped by another thread, after the devices that were released before it: a
    /// program must go before its sockets, so that nothing is steered to a closed one.
    pub fn discard(&mut self, garbage: impl Send + 'static) {
        self.garbage.push(Box::new(garbage));
    }

    /// Whether no device is with another thread, or waiting for one.
    pub fn is_idle(&self) -> bool {
        self.repairing.is_none() && self.garbage.is_empty() && self.devices.released.is_empty()
    }

    pub fn has_repaired(&mut self) -> Result<bool> {
        self.repairing.as_mut().map_or(Ok(false), Task::is_done)
    }

    /// Forgets the sockets that no longer fit their devices, and says whether there were any.
    pub fn unbind_outgrown(&mut self) -> bool {
        let outgrown = self.devices.all.values_mut().filter(|it| it.has_outgrown_sockets());
        let unbind = |device: &mut Device| {
            info!("{} has another MTU or other queues, and gets new sockets", device.name());
            device.unbind();
            device.is_renewing = true;
        };
        outgrown.map(unbind).count() > 0
    }

    /// Starts on what is to be given back, and if `may_set_up` on the devices that are due.
    /// `is_tick` has it look for the buffers of closed sockets too.
    pub fn begin_repairs(
        &mut self,
        (may_set_up, is_tick): (bool, bool),
        now: Duration,
        doorbell: &Arc<Doorbell>,
    ) -> Result<()> {
        if self.repairing.is_some() {
            return Ok(());
        }
        let due = if may_set_up { self.due(now) } else { Vec::new() };
        if due.is_empty() && self.is_idle() && (!is_tick || self.memory.quarantine.is_empty()) {
            return Ok(());
        }
        let mut setup = DeviceSetup::new(&self.memory, &self.devices, true);
        let devices = due.iter().filter_map(|it| Some(self.devices.all.get_mut(it)?.take_out()));
        let devices: Vec<_> = devices.collect();
        let garbage =
            (std::mem::take(&mut self.devices.released), std::mem::take(&mut self.garbage));
        let quarantine = self.memory.quarantine.clone();
        let work = move || {
            drop(garbage);
            quarantine.release();
            let set_up = |mut device| {
                let outcome = setup.set_up(&mut device);
                (device, outcome)
            };
            devices.into_iter().map(set_up).collect()
        };
        self.repairing = Some(Task::spawn("devices", doorbell, work)?);
        Ok(())
    }

    /// Takes back the devices that are done, and says whether any has got sockets or failed to renew its own.
    pub fn end_repairs(&mut self, now: Duration, topology: &Topology) -> Result<bool> {
        let mut has_changed = false;
        for (mut device, outcome) in task::take_done(&mut self.repairing)?.unwrap_or_default() {
            match outcome {
                Ok(()) => device.announce(),
                Err(error) => device.set_aside(&error, now),
            }
            let was_renewing =
                self.devices.all.get(&device.index()).is_some_and(|it| it.is_renewing);
            has_changed |= device.bound.is_some() || was_renewing;
            self.devices.put_back(device)?;
        }
        if has_changed {
            self.announce_interfaces(topology);
        }
        Ok(has_changed)
    }

    /// The indices of the devices that need sockets, in the order of attaching.
    fn due(&self, now: Duration) -> Vec<u32> {
        let all = self.devices.all.values();
        let place =
            |it: &Device| (it.wanted.order(all.clone().map(|other| &other.wanted)), it.index());
        let mut due: Vec<_> = all.clone().filter(|device| device.is_due(now)).map(place).collect();
        due.sort_unstable();
        due.into_iter().map(|(_, index)| index).collect()
    }

    fn announce_interfaces(&self, topology: &Topology) {
        for interface in self.interfaces.iter().filter(|interface| !interface.is_taken()) {
            if self.devices.of(interface).any(|device| device.bound.is_some()) {
                interface.announce(topology, &self.devices);
            }
        }
    }
}

impl Drop for System {
    /// A device that is out must be left to the next forwarder as the others are.
    fn drop(&mut self) {
        for (device, _) in
            self.repairing.take().and_then(|task| task.finish().ok()).unwrap_or_default()
        {
            let _ = self.devices.put_back(device);
        }
    }
}
