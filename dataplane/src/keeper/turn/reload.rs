//! Changes the configuration under traffic.
//!
//! All that can fail is done first, beside the running tables. Then what was learned is carried
//! over to the new tables, and each worker changes to them between two batches.

use std::sync::Arc;

use ahash::AHashMap;
use anyhow::{Context, Result, bail, ensure};
use tracing::{info, warn};
use xtr_model::channel::{Event, Reply};
use xtr_model::config::Config;
use xtr_model::{Eid, MacAddr};

use crate::io::device::{Device, Wanted};
use crate::io::interface::Attached;
use crate::keeper::channel::{Role, configured_eids};
use crate::keeper::underlay::{News, Underlay, check_rlocs};
use crate::keeper::{Keeper, border};
use crate::tables::{Renumbering, TableWriter};

/// Where the forwarder's configuration comes from.
pub trait ConfigSource {
    /// Reads it anew.
    fn read(&mut self) -> Result<Config>;

    /// Called when nothing else can keep `config` from taking effect, with its run directory
    /// locked. An error still refuses it.
    fn accept(&mut self, config: &Config) -> Result<()>;
}

struct Prepared {
    config: Config,
    writer: TableWriter,
    /// The interfaces that are new.
    added: Vec<Attached>,
    /// The devices that only those need, with their sockets open.
    nics: Vec<Device>,
    devices: Vec<border::Device>,
}

fn refuse_what_needs_a_restart(old: &Config, new: &Config) -> Result<()> {
    let changes = [
        ("`run-dir`", old.run_dir != new.run_dir),
        ("`state-file`", old.state_file != new.state_file),
        ("`user`", old.user != new.user),
        ("[workers]", old.workers != new.workers),
        ("[metrics]", old.metrics != new.metrics),
        ("[log]", old.log_format != new.log_format),
    ];
    let changed: Vec<_> = changes.iter().filter(|change| change.1).map(|change| change.0).collect();
    ensure!(
        changed.is_empty(),
        "{} cannot change while xtr runs; undo that change, or restart xtr",
        changed.join(" and ")
    );
    Ok(())
}

impl Keeper {
    /// Call between turns. It fails only if forwarding cannot go on.
    pub(super) fn reload_if_asked(&mut self, by_signal: bool) -> Result<()> {
        if !by_signal && self.clients.all.iter().all(|client| client.role != Role::Reloading) {
            return Ok(());
        }
        let reply: Reply<()> = match self.prepare() {
            Ok(prepared) => {
                prepared.map(|prepared| self.switch_to(prepared)).transpose()?;
                info!("reloaded the configuration");
                Reply::End(0)
            }
            Err(error) => {
                warn!("refused the new configuration, and the old one runs on: {error:#}");
                Reply::Error(format!("{error:#}"))
            }
        };
        for client in self.clients.all.iter_mut().filter(|client| client.role == Role::Reloading) {
            client.send(&reply);
            client.role = Role::Answered;
        }
        self.end_turn();
        Ok(())
    }

    /// `None` if nothing has changed. Dropping the result undoes all that this did.
    fn prepare(&mut self) -> Result<Option<Prepared>> {
        let config = self.source.read()?;
        if config == self.config {
            return Ok(None);
        }
        refuse_what_needs_a_restart(&self.config, &config)?;
        let writer = TableWriter::new(&config).context("cannot load the static mappings")?;
        let (old, new) = (&self.config.underlay, &config.underlay);
        if (&old.interfaces, &old.rlocs) != (&new.interfaces, &new.rlocs) {
            check_rlocs(new, &mut self.underlay.netlink)?;
        }
        let mut added: Vec<Attached> = Vec::new();
        for (index, wanted) in writer.tables().topology.interfaces.iter().enumerate() {
            let mut interface = Attached::configured(index, wanted, config.workers.cpus.len());
            let (name, role) = (&wanted.name, interface.role);
            match self.underlay.interfaces.iter().find(|present| present.name == *name) {
                Some(present) if present.role == role => continue,
                Some(present) => bail!(
                    "{name} cannot turn from {} to {role} in one step; reload without it first",
                    present.role
                ),
                None => {}
            }
            interface.survey(&mut self.underlay.netlink, config.workers.xdp_mode)?;
            added.push(interface);
        }
        let mut nics = self.check_devices_for(&mut added, &writer)?;
        let devices = self.kernel_interfaces.create_missing(&writer.tables().topology)?;
        let mut taken = self.underlay.devices.buffers();
        for nic in &mut nics {
            (nic.attach().and_then(|()| self.workers.bind(nic, taken)))
                .context(nic.wanted.blame())?;
            taken += nic.buffers();
        }
        self.source.accept(&config)?;
        Ok(Some(Prepared { config, writer, added, nics, devices }))
    }

    /// The devices that are not in use yet, checked and not touched.
    fn check_devices_for(&self, added: &mut [Attached], new: &TableWriter) -> Result<Vec<Device>> {
        let stays =
            |old: &&Attached| new.tables().topology.interfaces.iter().any(|it| it.name == old.name);
        let (wanted, mut refused) =
            Wanted::by(self.underlay.interfaces.iter().filter(stays).chain(&*added));
        for interface in added {
            interface.rival = refused.remove(&interface.name);
            interface.check()?;
        }
        let in_use = &self.underlay.devices;
        let mut new: Vec<_> =
            wanted.values().filter(|it| !in_use.all.contains_key(&it.link.index)).collect();
        new.sort_by_key(|it| it.turn(wanted.values()));
        let mut queues = 0;
        let check = |wanted: &Wanted| {
            let mut nic = Device::new(wanted.clone(), in_use.setup.clone());
            queues += nic.expected_queues();
            let checked =
                nic.check().and_then(|()| self.workers.check_room(queues, in_use.buffers()));
            checked.context(wanted.blame()).map(|()| nic)
        };
        new.into_iter().map(check).collect()
    }

    fn switch_to(&mut self, prepared: Prepared) -> Result<()> {
        let Prepared { config, writer, added, nics, devices } = prepared;
        let (registered, carried) = (self.registrations(), self.instances());
        self.remember_table_count();
        let old = std::mem::replace(&mut self.writer, writer);
        self.tables = self.writer.tables().clone();
        let renumbering = Renumbering::between(&old.tables().topology, &self.tables.topology);
        self.replace_interfaces(added, nics, &renumbering)?;
        let news = self.carry_state(&old, &renumbering, &config);
        self.kernel_interfaces.adopt(devices, &self.tables.topology, &mut self.underlay.netlink);
        self.writer.commit();
        self.announce_changes(registered);

        let (now, hits) = (self.started.elapsed(), self.rule_hits_for(&config.policy));
        let has_new_rules = config.policy != self.config.policy;
        self.config = config;
        self.renew_observer();
        self.change_over(&Arc::new(renumbering), now)?;
        self.set_instance_traffic(carried);
        if has_new_rules {
            self.set_rule_hits(&hits);
        }
        // Hosts hear of changed prefixes at the next tick.
        self.next_advertisement = now;
        self.restart_listings();
        self.react(news, now)
    }

    /// Puts all that was learned, and not configured, from the `old` tables into `self.writer`.
    fn carry_state(
        &mut self,
        old: &TableWriter,
        renumbering: &Renumbering,
        config: &Config,
    ) -> News {
        let writer = &mut self.writer;
        writer.set_control_plane_is_up(self.clients.has_control_plane());
        let refused = writer.carry_mappings(old, renumbering);
        if refused > 0 {
            warn!("{refused} cached mappings did not fit beside the new static ones");
        }
        self.hosts = self.hosts.carried(renumbering, config, writer);
        self.recall.renumber(renumbering);
        self.learned.renumber(renumbering, &self.tables.topology);
        self.border.carry_to(writer);
        self.memberships.carry_to(renumbering, writer, &mut self.outbox);
        // Last, since all of the above may bring locators into use.
        self.underlay.carry_to(writer)
    }

    /// Puts the interfaces in the new order, and gives back the devices that none needs any more.
    /// Their programs go before their sockets, so that nothing is steered to a closed one.
    fn replace_interfaces(
        &mut self,
        mut added: Vec<Attached>,
        nics: Vec<Device>,
        renumbering: &Renumbering,
    ) -> Result<()> {
        self.underlay.harvest();
        let Underlay { interfaces, devices, netlink, .. } = &mut self.underlay;
        interfaces
            .extract_if(.., |it| renumbering.interface(it.id).map(|id| it.id = id).is_none())
            .for_each(|removed| self.baseline.retire(&removed));
        for nic in nics {
            nic.announce();
            devices.add(nic, netlink);
        }
        for interface in &added {
            interface.announce(&self.tables.topology, devices);
        }
        interfaces.append(&mut added);
        interfaces.sort_by_key(|interface| interface.id);
        devices.follow(interfaces, netlink)
    }

    /// What the control plane has been told is here.
    fn registrations(&self) -> AHashMap<Eid, Option<MacAddr>> {
        let configured = configured_eids(&self.tables.topology).map(|eid| (eid, None));
        configured.chain(self.hosts.registrations()).collect()
    }

    fn announce_changes(&mut self, before: AHashMap<Eid, Option<MacAddr>>) {
        let (after, events) = (self.registrations(), &mut self.outbox.events);
        let gone = before.keys().filter(|eid| !after.contains_key(eid));
        events.extend(gone.map(|&eid| Event::EidDown(eid)));
        let is_new = |eid: &Eid| before.get(eid) != after.get(eid);
        let configured = configured_eids(&self.tables.topology).filter(is_new);
        events.extend(configured.map(|eid| Event::EidUp { eid, mac: None }));
        for (&key, resident) in &self.hosts.residents {
            if self.tables.topology.eid(key.0, key.1).as_ref().is_some_and(is_new) {
                events.extend(self.hosts.announcement(key, resident));
            }
        }
    }
}
