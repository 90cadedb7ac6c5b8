//! `xtr show`

mod access;
mod rows;
mod summaries;

use anyhow::{Result, bail};
use serde::Serialize;
use serde::de::DeserializeOwned;
use xtr_model::channel::{Filter, View};
use xtr_model::views::{
    AwayRow, DatabaseRow, DuplicateRow, GroupRow, InstanceRow, LeaseRow, LocatorRow, LoopRow,
    MulticastRow, NeighborRow, PolicyRow, PortRow, ServerRow,
};

use crate::args::{Show, ShowView, Usage};
use crate::node::{Endpoint, RunningNode};
use crate::output::{Listed, print, print_json, print_rows};
pub use rows::InUse;
use rows::{Ranked, Selected};

pub fn run(options: &Show) -> Result<()> {
    use ShowView::*;
    let has_eids = matches!(
        options.view,
        MapCache | Database | Away | Neighbors | Duplicates | Leases | Groups | Multicast
    );
    let filter = options.filter.for_view(has_eids)?;
    if options.rloc.is_some() && !matches!(options.view, MapCache | Database | Away | Locators) {
        bail!(Usage("--rloc is for map-cache, database, away and locators"));
    }
    if options.port.is_some()
        && !matches!(options.view, Neighbors | Ports | Duplicates | Loops | Multicast)
    {
        bail!(Usage("--port is for neighbors and ports, and for duplicates, loops and multicast"));
    }
    if options.all && !matches!(options.view, MapCache) {
        bail!(Usage("--all is for map-cache"));
    }
    let (node, listing) =
        (RunningNode::of_file(&options.file.config)?, Listing { options, filter });
    match options.view {
        Status => emit(options.json, &node.status()?, summaries::status),
        Counters => emit(options.json, &node.counters()?, summaries::counters),
        MapCache if options.all => {
            listing.print(node.map_cache(filter, true)?.map(|row| row.map(Ranked)))
        }
        MapCache => listing.print(node.map_cache(filter, false)?.map(|row| row.map(InUse::from))),
        Database => listing.ask::<DatabaseRow>(&node.agent, View::Database),
        Away => listing.ask::<AwayRow>(&node.agent, View::Away),
        Neighbors => listing.ask::<NeighborRow>(&node.forwarder, View::Neighbors),
        Locators => listing.ask::<LocatorRow>(&node.agent, View::Locators),
        Servers => listing.ask::<ServerRow>(&node.agent, View::Servers),
        Ports => listing.ask::<PortRow>(&node.forwarder, View::Ports),
        Instances => listing.ask::<InstanceRow>(&node.forwarder, View::Instances),
        Policy => listing.ask::<PolicyRow>(&node.forwarder, View::Policy),
        Groups => listing.ask::<GroupRow>(&node.forwarder, View::Groups),
        Duplicates => listing.ask::<DuplicateRow>(&node.forwarder, View::Duplicates),
        Loops => listing.ask::<LoopRow>(&node.forwarder, View::Loops),
        Leases => listing.ask::<LeaseRow>(&node.forwarder, View::Leases),
        Multicast => listing.ask::<MulticastRow>(&node.forwarder, View::Multicast),
    }
}

fn emit<T: Serialize>(json: bool, view: &T, text: fn(&T) -> String) -> Result<()> {
    if json { print_json(view) } else { print(text(view)) }
}

/// The node applies `filter`, which spares it the sending; the other options are applied here.
struct Listing<'a> {
    options: &'a Show,
    filter: Filter,
}

impl Listing<'_> {
    fn ask<Row>(&self, endpoint: &Endpoint, view: View) -> Result<()>
    where
        Row: Listed + Selected + DeserializeOwned,
    {
        self.print(endpoint.stream::<Row>(view, self.filter)?)
    }

    fn print<Row: Listed + Selected>(&self, rows: impl Iterator<Item = Result<Row>>) -> Result<()> {
        let Show { rloc, port, json, .. } = self.options;
        let is_wanted = |row: &Row| {
            rloc.is_none_or(|rloc| row.names(rloc))
                && port.as_ref().is_none_or(|port| row.is_on(port))
        };
        print_rows(rows.filter(|row| row.as_ref().map_or(true, is_wanted)), *json)
    }
}
