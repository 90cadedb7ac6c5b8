//! The rows of duplicates, loops, leases, groups and multicast members as cells of a table.

use xtr_model::views::{DuplicateRow, GroupRow, LeaseRow, LoopRow, MulticastRow, Place};

use super::rows::Selected;
use crate::output::{Listed, duration, listed};

fn is_on(place: &Place, port: &str) -> bool {
    place.local && place.interface.as_deref() == Some(port)
}

impl Listed for DuplicateRow {
    const HEADINGS: &[&str] = &["IID", "SEGMENT", "ADDRESS", "KEPT BY", "ALSO USED BY", "FOR"];

    fn cells(&self) -> Vec<String> {
        let Self { iid, segment, address, owner, rival, seconds } = self;
        vec![
            listed(iid),
            segment.clone(),
            address.to_string(),
            owner.to_string(),
            rival.to_string(),
            duration(*seconds),
        ]
    }

    fn order(&self) -> impl Ord + use<> {
        (self.iid, self.address)
    }
}

impl Selected for DuplicateRow {
    fn is_on(&self, port: &str) -> bool {
        is_on(&self.owner, port) || is_on(&self.rival, port)
    }
}

impl Listed for LoopRow {
    const HEADINGS: &[&str] = &["BLOCKED", "VLAN", "SEGMENT", "OTHER END", "FOR"];

    fn cells(&self) -> Vec<String> {
        let Self { interface, vlan, segment, other_end, seconds } = self;
        let is_below = is_on(other_end, interface) && other_end.vlan == *vlan;
        let other_end =
            if is_below { "a switch below it".to_owned() } else { other_end.to_string() };
        vec![interface.clone(), listed(vlan), segment.clone(), other_end, duration(*seconds)]
    }

    fn order(&self) -> impl Ord + use<> {}
}

impl Selected for LoopRow {
    fn is_on(&self, port: &str) -> bool {
        self.interface == port || is_on(&self.other_end, port)
    }
}

impl Listed for LeaseRow {
    const HEADINGS: &[&str] = &["IID", "SEGMENT", "ADDRESS", "MAC", "EXPIRES"];

    fn cells(&self) -> Vec<String> {
        let Self { iid, segment, address, mac, expires_in } = self;
        vec![
            listed(iid),
            segment.clone(),
            address.to_string(),
            mac.to_string(),
            duration(*expires_in),
        ]
    }

    fn order(&self) -> impl Ord + use<> {
        (self.iid, self.address)
    }
}

impl Selected for LeaseRow {}

impl Listed for GroupRow {
    const HEADINGS: &[&str] = &["MAC", "SGT", "NAME"];

    fn cells(&self) -> Vec<String> {
        vec![self.mac.to_string(), self.sgt.to_string(), listed(&self.name)]
    }

    fn order(&self) -> impl Ord + use<> {}
}

impl Selected for GroupRow {}

impl Listed for MulticastRow {
    const HEADINGS: &[&str] =
        &["SEGMENT", "GROUP", "SOURCE", "INTERFACE", "VLAN", "STATE", "EXPIRES"];

    fn cells(&self) -> Vec<String> {
        let Self { segment, group, source, interface, vlan, state, expires_in } = self;
        vec![
            segment.clone(),
            group.to_string(),
            listed(source),
            interface.clone(),
            listed(vlan),
            state.clone(),
            duration(*expires_in),
        ]
    }

    fn order(&self) -> impl Ord + use<> {}
}

impl Selected for MulticastRow {
    fn is_on(&self, port: &str) -> bool {
        self.interface == port
    }
}
