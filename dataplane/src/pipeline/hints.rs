//! Passes the optional fields of LISP headers on to the control plane.

use xtr_model::channel::{Hint, Nonce};
use xtr_wire::hints::Hints;
use xtr_wire::ip::{Ipv4Header, Ipv6Header};

use super::job::Job;

use super::{Notice, Packet, Pass, decap};

impl Pass<'_> {
    #[cold]
    pub(super) fn report_hints(
        &mut self,
        packet: &Packet<'_>,
        job: &Job,
        hints: Hints,
    ) -> Option<()> {
        let inner = job.inner(packet);
        let (source, destination) = decap::addresses::<Ipv4Header>(inner)
            .or_else(|| decap::addresses::<Ipv6Header>(inner))?;
        let hint = Hint {
            iid: self.view.topology.iid(job.table)?,
            from: decap::endpoints(packet).ok()?.0,
            source,
            destination,
            status_bits: hints.status_bits,
            nonce: hints.nonce.map(|(value, wants_echo)| Nonce { value, wants_echo }),
            versions: hints.versions,
        };
        self.notify(Notice::Hint(hint));
        Some(())
    }
}
