//! The real `xtr forward`, with static mappings and one pinned worker.

use std::path::Path;

use anyhow::Result;
use xtr_lab::Node;

use super::{Rig, TENANT, UNDERLAY};
use crate::settings::Settings;
use crate::traffic::Job;
use crate::traffic::plan::{GATEWAY, HOST_GROUP, REMOTE_GROUP, VNI, remote, remotes};

/// Rules that the test traffic must get past before the one that permits it.
const DENY_RULES: u16 = 99;

pub(super) fn start(rig: &Rig, binary: &Path, job: Job, settings: &Settings) -> Result<Node> {
    rig.configure_underlay(UNDERLAY)?;
    let config = config(job, settings.spread.destinations, settings.cores.contender);
    let mut node = Node::configure(binary, &rig.node, &config)?;
    node.launch("forward")?;
    Ok(node)
}

/// The node that the tester expects, on interfaces named `tenant` and `underlay`.
pub fn config(job: Job, destinations: u32, cpu: usize) -> String {
    let mut sections = vec![
        format!("[underlay]\ninterfaces = [\"{UNDERLAY}\"]"),
        format!("[workers]\ncpus = [{cpu}]"),
    ];
    let encap = if job == Job::Tagged { "vxlan-gbp" } else { "vxlan" };
    let instance = format!("iid = {VNI}\nencap = \"{encap}\"");
    let segment = "[[segment]]\nname = \"bench\"";
    if job == Job::Bridged {
        let flood = remote(0).rloc;
        sections.push(format!("{segment}\n{instance}\nlearn = false\nflood = [\"{flood}\"]"));
    } else {
        sections.push(format!("[[vrf]]\nname = \"bench\"\n{instance}"));
        sections.push(format!("{segment}\nvrf = \"bench\"\ngateways = [\"{GATEWAY}/24\"]"));
    }
    let sgt = if job == Job::Tagged { HOST_GROUP } else { 0 };
    sections.push(format!("[[port]]\ninterface = \"{TENANT}\"\nsegment = \"bench\"\nsgt = {sgt}"));
    if job == Job::Tagged {
        sections.extend(policy());
    }
    sections.extend(remotes(destinations).map(|remote| {
        let eid = match job {
            Job::Bridged => format!("eid = \"{}\"", remote.mac),
            _ => format!("eid = \"{}/32\"\nrouter-mac = \"{}\"", remote.address, remote.router_mac),
        };
        format!("[[static]]\niid = {VNI}\n{eid}\nrlocs = [\"{}\"]", remote.rloc)
    }));
    sections.join("\n\n") + "\n"
}

/// Ten of the rules are for the test traffic's own pair of groups, on other ports.
fn policy() -> impl Iterator<Item = String> {
    let denials = (0..DENY_RULES).map(|rule| {
        format!(
            "[[policy.rule]]\nfrom = {}\nto = {HOST_GROUP}\nprotocol = \"udp\"\nports = [{}]\n\
             action = \"deny\"",
            REMOTE_GROUP + rule % 10,
            100 + rule
        )
    });
    let permit = format!("[[policy.rule]]\nto = {HOST_GROUP}\naction = \"permit\"");
    ["[policy]\ndefault = \"deny\"".to_owned()].into_iter().chain(denials).chain([permit])
}
