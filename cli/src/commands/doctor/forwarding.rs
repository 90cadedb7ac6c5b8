//! Who fills the running node's tables, and what keeps its packets off the fast path.

use xtr_dataplane::tables::Cause;
use xtr_model::channel::{Hello, View};
use xtr_model::views::{Counters, InstanceRow};

use super::Patient;
use super::report::Check;
use crate::output::count;

pub fn owners(patient: &Patient, mut check: Check) {
    let Some(status) = &patient.status else {
        return check.otherwise("they show once the node runs");
    };
    let instances: Vec<InstanceRow> =
        patient.node.forwarder.rows(View::Instances).unwrap_or_default();
    for InstanceRow { name, control, owners, .. } in &instances {
        // The LISP agent is no answer to "channel" where both are asked for.
        let has_lisp = control.iter().any(|it| it == Hello::LISP);
        let is_served = owners.iter().any(|owner| !has_lisp || owner != Hello::LISP);
        if control.iter().any(|it| it == "channel") && !is_served {
            check.warning(
                format!("{name} has control = \"channel\", but no program takes its events"),
                patient.edit("change `control`, or start the program"),
            );
        }
    }
    let has_left = status.owners.iter().flatten().filter(|it| !it.connected);
    for owner in has_left.filter(|owner| owner.name != Hello::LISP) {
        check.note(format!(
            "{} has gone and left {}; `xtr clear map-cache` removes what it left",
            owner.name,
            count(owner.mappings as usize, "mapping")
        ));
    }
    check.otherwise("no instance waits for a program on the channel");
}

/// Only what a feature causes, since every node has some misses and floods.
pub fn fast_path(patient: &Patient, mut check: Check) {
    let Ok(counters) = patient.node.forwarder.row::<Counters>(View::Counters) else {
        return check.otherwise("it shows once the node runs");
    };
    for cause in Cause::ALL.iter().filter(|cause| cause.is_feature()).map(|cause| cause.name()) {
        if let Some(&packets @ 1..) = counters.slow_path.get(cause) {
            check.note(format!(
                "{} of {} took the slow path for {cause}; `xtr show instances` says where",
                count(packets as usize, "packet"),
                counters.rx
            ));
        }
    }
    check.otherwise("no feature has kept a packet off it");
}
