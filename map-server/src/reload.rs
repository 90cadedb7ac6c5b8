//! Taking a new configuration without losing what it still allows.

use std::time::Instant;

use anyhow::ensure;
use tracing::info;
use xtr_model::config::MapServerConfig;

use crate::limiter::Limiter;
use crate::server::Server;

impl Server {
    /// Applies all of `config`, or none of it.
    pub fn reload(&mut self, now: Instant, config: MapServerConfig) -> anyhow::Result<()> {
        let same = |address| self.listen.contains(address);
        ensure!(
            config.listen.len() == self.listen.len() && config.listen.iter().all(same),
            "`listen` has changed, which needs a restart"
        );
        self.advance(now);
        let sites = self.sites.succeeded_by(config.sites, config.resolver);
        let old = std::mem::replace(&mut self.sites, sites);
        self.registration_timeout = config.registration_timeout;
        self.reliable_transport = config.reliable_transport;
        self.limiter = Limiter::new(now, config.reply_rate);

        for eid in self.registry.eids() {
            let allowed: Vec<_> = self.sites.allowed_to_register(eid).collect();
            if self.registry.registrants(eid).iter().all(|one| allowed.contains(&one.site)) {
                continue;
            }
            for gone in self.remove_registrants(now, eid, |one| !allowed.contains(&one.site)) {
                let (node, site) = (gone.contact.address(), old.name(gone.site));
                info!("removed {eid} from {node}: site {site} no longer holds it");
                self.count("removed");
                self.reject_held(node, eid, gone.contact.mac_afi);
            }
        }
        for contact in self.sessions.contacts() {
            // A connection would otherwise keep its registrations for ever, on a revoked key.
            let (keys, id) = (contact.keys, contact.authentication.key_id);
            if !self.reliable_transport || old.key(keys, id) != self.sites.key(keys, id) {
                self.nodes.remove(&contact.address());
                self.close_session(now, contact.address());
            } else {
                self.retry_rejected(contact.address());
            }
        }
        self.watchers.mark_all_for_review();
        Ok(())
    }
}
