//! Each view's rows as cells of a table.

use serde::Serialize;
use xtr_model::config::PolicyRule;
use xtr_model::views::{
    AwayRow, CandidateRow, DatabaseRow, InstanceRow, LocatorRow, MappingSource, NeighborRow,
    PolicyRow, PortRow, PortSegment, ServerRow,
};
use xtr_model::{Rloc, Sgt, TunnelMapping};

use crate::node::link_state;
use crate::output::{Listed, destination, duration, listed, word};

/// What `--rloc` and `--port` ask of a row.
pub trait Selected {
    fn names(&self, _rloc: Rloc) -> bool {
        false
    }

    fn is_on(&self, _port: &str) -> bool {
        false
    }
}

/// A row of `show map-cache`.
#[derive(Serialize)]
pub struct InUse {
    #[serde(flatten)]
    mapping: TunnelMapping,
    source: MappingSource,
    expires_in: Option<u64>,
    age: Option<u64>,
    stale: bool,
    owner: String,
}

impl From<CandidateRow> for InUse {
    fn from(row: CandidateRow) -> Self {
        let CandidateRow { mapping, source, expires_in, age, stale, owner, .. } = row;
        Self { mapping, source, expires_in, age, stale, owner }
    }
}

impl Listed for InUse {
    const HEADINGS: &[&str] =
        &["IID", "EID", "SOURCE", "EXPIRES", "LOCATORS (PRIORITY/WEIGHT)", "OWNER"];

    fn cells(&self) -> Vec<String> {
        vec![
            self.mapping.eid.iid.to_string(),
            self.mapping.eid.address.to_string(),
            word(self.source),
            if self.stale { "stale".into() } else { listed(self.expires_in.map(duration)) },
            destination(&self.mapping),
            self.owner.clone(),
        ]
    }

    fn order(&self) -> impl Ord + use<> {
        self.mapping.eid
    }
}

impl Selected for InUse {
    fn names(&self, rloc: Rloc) -> bool {
        visits(&self.mapping, rloc)
    }
}

fn visits(mapping: &TunnelMapping, rloc: Rloc) -> bool {
    mapping.locators.iter().any(|it| it.locator.visits(&[rloc]))
}

/// A row of `show map-cache --all`.
#[derive(Serialize)]
#[serde(transparent)]
pub struct Ranked(pub CandidateRow);

impl Listed for Ranked {
    const HEADINGS: &[&str] =
        &["IID", "EID", "OWNER", "DISTANCE", "BEST", "LOCATORS (PRIORITY/WEIGHT)", "WHY"];

    fn cells(&self) -> Vec<String> {
        let Self(row) = self;
        vec![
            row.mapping.eid.iid.to_string(),
            row.mapping.eid.address.to_string(),
            row.owner.clone(),
            listed(row.distance),
            if row.best { "yes" } else { "no" }.into(),
            destination(&row.mapping),
            listed(&row.why),
        ]
    }

    fn order(&self) -> impl Ord + use<> {
        (self.0.mapping.eid, !self.0.best, self.0.distance)
    }
}

impl Selected for Ranked {
    fn names(&self, rloc: Rloc) -> bool {
        visits(&self.0.mapping, rloc)
    }
}

impl Listed for DatabaseRow {
    const HEADINGS: &[&str] = &["IID", "EID", "MAC", "RLOCS", "STATE", "CONFIRMED BY"];

    fn cells(&self) -> Vec<String> {
        vec![
            self.eid.iid.to_string(),
            self.eid.address.to_string(),
            listed(self.mac),
            listed(&self.rlocs),
            word(self.state),
            listed(&self.confirmed_by),
        ]
    }

    fn order(&self) -> impl Ord + use<> {
        self.eid
    }
}

impl Selected for DatabaseRow {
    fn names(&self, rloc: Rloc) -> bool {
        self.rlocs.contains(&rloc)
    }
}

impl Listed for AwayRow {
    const HEADINGS: &[&str] = &["IID", "EID", "NOW AT", "EXPIRES"];

    fn cells(&self) -> Vec<String> {
        vec![
            self.eid.iid.to_string(),
            self.eid.address.to_string(),
            listed(&self.rlocs),
            duration(self.expires_in),
        ]
    }

    fn order(&self) -> impl Ord + use<> {
        self.eid
    }
}

impl Selected for AwayRow {
    fn names(&self, rloc: Rloc) -> bool {
        self.rlocs.contains(&rloc)
    }
}

impl Listed for NeighborRow {
    const HEADINGS: &[&str] = &[
        "KIND",
        "IID",
        "ADDRESS",
        "MAC",
        "INTERFACE",
        "VLAN",
        "SEGMENT",
        "SGT",
        "STATE",
        "EVIDENCE",
    ];

    fn cells(&self) -> Vec<String> {
        vec![
            word(self.kind),
            listed(self.iid),
            listed(self.address),
            listed(self.mac),
            self.interface.clone(),
            listed(self.vlan),
            listed(&self.segment),
            listed(self.sgt),
            self.state.clone(),
            listed(&self.evidence),
        ]
    }

    fn order(&self) -> impl Ord + use<> {
        (self.kind as u8, self.iid, self.address, self.mac)
    }
}

impl Selected for NeighborRow {
    fn is_on(&self, port: &str) -> bool {
        self.interface == port
    }
}

impl Listed for LocatorRow {
    const HEADINGS: &[&str] = &["RLOC", "STATE", "FOR", "RTT", "PROBES", "ANSWERED", "MAPPINGS"];

    fn cells(&self) -> Vec<String> {
        vec![
            self.rloc.to_string(),
            self.state.clone(),
            duration(self.since),
            round_trip(self.rtt_ms),
            self.probes_sent.to_string(),
            self.probes_answered.to_string(),
            self.mappings.to_string(),
        ]
    }

    fn order(&self) -> impl Ord + use<> {
        self.rloc
    }
}

impl Selected for LocatorRow {
    fn names(&self, rloc: Rloc) -> bool {
        self.rloc == rloc
    }
}

fn round_trip(milliseconds: Option<f64>) -> String {
    listed(milliseconds.map(|milliseconds| format!("{milliseconds:.1}ms")))
}

impl Listed for ServerRow {
    const HEADINGS: &[&str] =
        &["ADDRESS", "ROLE", "STATE", "TRANSPORT", "LAST ANSWER", "RTT", "CONFIRMED", "ADVICE"];

    fn cells(&self) -> Vec<String> {
        let registered = format!("{} of {}", self.confirmed, self.confirmed + self.unconfirmed);
        vec![
            self.address.to_string(),
            self.role.clone(),
            self.state.clone(),
            self.transport.clone(),
            listed(self.last_answer.map(|seconds| format!("{} ago", duration(seconds)))),
            round_trip(self.rtt_ms),
            listed((self.role == "server").then_some(registered)),
            listed(&self.advice),
        ]
    }

    fn order(&self) -> impl Ord + use<> {}
}

impl Selected for ServerRow {}

impl Listed for PortRow {
    const HEADINGS: &[&str] = &[
        "INTERFACE",
        "ROLE",
        "LINK",
        "MAC",
        "RX PACKETS",
        "RX BYTES",
        "TX PACKETS",
        "TX BYTES",
        "RING DROPS",
        "SEGMENTS",
    ];

    fn cells(&self) -> Vec<String> {
        let link = &self.interface;
        let state = link_state(link);
        let numbers =
            [self.rx_packets, self.rx_bytes, self.tx_packets, self.tx_bytes, self.ring_drops];
        let mut cells =
            vec![link.name.clone(), link.role.clone(), state.into(), self.mac.to_string()];
        cells.extend(numbers.map(|number| number.to_string()));
        cells.push(listed(self.segments.iter().map(port_segment)));
        cells
    }

    fn order(&self) -> impl Ord + use<> {}
}

fn port_segment(PortSegment { vlan, segment, sgt, trusted, blocked }: &PortSegment) -> String {
    let vlan = vlan.map(|vlan| format!(" vlan {vlan}")).unwrap_or_default();
    let sgt = if sgt.0 == 0 { String::new() } else { format!(" sgt {sgt}") };
    let trusted = if *trusted { " trusted" } else { "" };
    format!("{segment}{vlan}{sgt}{trusted}{}", if *blocked { " blocked (loop)" } else { "" })
}

impl Selected for PortRow {
    fn is_on(&self, port: &str) -> bool {
        self.interface.name == port
    }
}

impl Listed for InstanceRow {
    const HEADINGS: &[&str] = &[
        "IID",
        "VNI",
        "NAME",
        "KIND",
        "ENCAPSULATED",
        "DECAPSULATED",
        "CONTROL",
        "OWNERS",
        "NEEDS",
    ];

    fn cells(&self) -> Vec<String> {
        let Self { iid, vni, name, kind, encapsulated, decapsulated, control, owners, needs } =
            self;
        vec![
            iid.to_string(),
            vni.to_string(),
            name.clone(),
            kind.clone(),
            encapsulated.to_string(),
            decapsulated.to_string(),
            listed(control),
            listed(owners),
            listed(needs),
        ]
    }

    fn order(&self) -> impl Ord + use<> {
        self.iid
    }
}

impl Selected for InstanceRow {}

impl Listed for PolicyRow {
    const HEADINGS: &[&str] = &["RULE", "FROM", "TO", "PROTOCOL", "PORTS", "ACTION", "HITS"];

    fn cells(&self) -> Vec<String> {
        let or_any = |cell: Option<String>| cell.unwrap_or_else(|| "any".to_owned());
        // An older forwarder gives no list.
        let groups = |all: &[String], first: Option<Sgt>| {
            or_any(first.map(|it| if all.is_empty() { it.to_string() } else { listed(all) }))
        };
        let range = |&(first, last): &(u16, u16)| {
            if first == last { first.to_string() } else { format!("{first}-{last}") }
        };
        vec![
            self.rule.map_or_else(|| "default".to_owned(), |rule| rule.to_string()),
            groups(&self.from_groups, self.from),
            groups(&self.to_groups, self.to),
            or_any(self.protocol.map(protocol_name)),
            or_any((!self.ports.is_empty()).then(|| listed(self.ports.iter().map(range)))),
            word(self.action),
            self.hits.to_string(),
        ]
    }

    fn order(&self) -> impl Ord + use<> {}
}

impl Selected for PolicyRow {}

fn protocol_name(protocol: u8) -> String {
    let named = PolicyRule::PROTOCOL_NAMES.iter().find(|&&(_, number)| number == protocol);
    named.map_or_else(|| protocol.to_string(), |&(name, _)| name.to_owned())
}
