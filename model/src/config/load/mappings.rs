//! `[[static]]` and `[[database]]`: mappings that the file gives.

use std::collections::BTreeMap;

use super::instances::{Instances, Kind};
use super::reader::{Claims, Field, Table};
use super::{Result, locators, values};
use crate::config::{MappingSystem, Underlay};
use crate::{Eid, EidAddress, Locator, Mapping, TunnelOptions};

const MAX_MAPPINGS: usize = 250_000;

type Tunnels = BTreeMap<Eid, Vec<TunnelOptions>>;

pub fn statics(
    file: Table,
    underlay: &Underlay,
    instances: &Instances,
) -> Result<(Vec<Mapping>, Tunnels)> {
    let mut eids = Claims::default();
    let (mut statics, mut tunnels) = (Vec::new(), Tunnels::new());
    for entry in file.entries("static", MAX_MAPPINGS)? {
        let table = entry.table("[[static]]", &["iid", "eid", "rlocs", "router-mac"])?;
        let eid = eid(table, instances, &mut eids)?;
        let kind = if let EidAddress::Mac(_) = eid.address { Kind::Bridged } else { Kind::Routed };
        if kind == Kind::Bridged {
            table.refuse_without(&["router-mac"], "a prefix as the `eid`")?;
        }
        let list = table.require("rlocs", "[\"192.0.2.2\"]")?;
        let (locators, options) = locators::read_remote(list, eid.is_group(), kind)?;
        let lacking = (!instances.is_lisp(eid.iid)).then(|| instances.lacking_for_lisp());
        check_remote(list, &locators, underlay, lacking)?;
        if options.iter().any(|it| *it != TunnelOptions::default()) {
            if locators.iter().flat_map(|locator| &locator.path).any(|hop| hop.lookup) {
                let cause = "a mapping with a `lookup` hop takes no `vni`, `mac` or `encap`";
                return Err(list.error(cause, "name each hop's RLOC, or remove those keys"));
            }
            tunnels.insert(eid, options);
        }
        let mac = table.optional("router-mac", values::station_mac)?;
        statics.push(Mapping { mac, ..Mapping::positive(eid, locators) });
    }
    Ok((statics, tunnels))
}

pub fn database(
    file: Table,
    mapping: Option<&MappingSystem>,
    instances: &Instances,
) -> Result<Vec<Mapping>> {
    if mapping.is_none_or(|mapping| mapping.servers.is_empty()) {
        file.refuse_without(&["database"], "a [[mapping.server]]")?;
    }
    let mut eids = Claims::default();
    let mut database = Vec::new();
    for entry in file.entries("database", MAX_MAPPINGS)? {
        let table = entry.table("[[database]]", &["iid", "eid", "rlocs"])?;
        let eid = eid(table, instances, &mut eids)?;
        if let EidAddress::Mac(_) = eid.address {
            let cause = "a MAC is registered when it is seen, not from the file";
            return Err(entry.error(cause, "give a prefix of a [[vrf]]"));
        }
        if !instances.is_lisp(eid.iid) {
            table.refuse_without(&["eid"], instances.lacking_for_lisp())?;
        }
        let locators = table.optional("rlocs", |list| locators::read(list, eid.is_group()))?;
        database.push(Mapping::positive(eid, locators.unwrap_or_default()));
    }
    Ok(database)
}

fn eid<'a>(table: Table<'a>, instances: &Instances, seen: &mut Claims<'a, Eid>) -> Result<Eid> {
    let (iid, kind) = instances.known_iid(table.require("iid", "100")?)?;
    let field = table.require("eid", "\"10.2.0.0/24\"")?;
    let address = match field.text()? {
        flow if flow.contains("->") => flow.parse().map_err(|cause: String| {
            field.error(cause, "write it like \"10.1.0.0/24->10.2.0.0/24\"")
        })?,
        _ => values::prefix_or_mac(field)?,
    };
    match (address, kind) {
        (EidAddress::Ip(_) | EidAddress::Flow(_), Kind::Bridged) => {
            let cause = format!("IID {iid} is a bridged segment, which maps MAC addresses");
            return Err(field.error(cause, "for a prefix, use the `iid` of a [[vrf]]"));
        }
        (EidAddress::Mac(_), Kind::Routed) => {
            let cause = format!("IID {iid} is a VRF, which maps prefixes");
            return Err(field.error(cause, "for a MAC, use the `iid` of a bridged [[segment]]"));
        }
        _ => {}
    }
    let eid = Eid { iid, address };
    seen.claim(eid, field, eid, "list all its locators in one entry")?;
    Ok(eid)
}

/// Refuses locators that this node could never send to. `lacking` is what a lookup would need.
fn check_remote(
    list: Field,
    locators: &[Locator],
    underlay: &Underlay,
    lacking: Option<&str>,
) -> Result<()> {
    let own = &underlay.rlocs;
    for (locator, entry) in locators.iter().zip(list.list(usize::MAX)?) {
        if locator.path.is_empty() && own.contains(&locator.address) {
            let cause = format!("{} is this node's own RLOC", locator.address);
            return Err(entry.error(cause, "give the RLOC of the node that the EID is behind"));
        }
        if let Some(lacking) = lacking.filter(|_| locator.path.iter().any(|hop| hop.lookup)) {
            let cause = "a hop has `lookup`, but there is no resolver";
            return Err(entry.error(cause, format!("add {lacking}")));
        }
    }
    let in_our_family = |locator: &Locator| {
        locator.hops_after(own).first().is_none_or(|hop| {
            hop.lookup || own.iter().any(|own| own.is_ipv4() == hop.address.is_ipv4())
        })
    };
    if !own.is_empty() && !locators.iter().any(in_our_family) {
        let cause = "none of these locators has the IP version of one of this node's RLOCs";
        return Err(list.error(cause, "add an RLOC of that version to `rlocs` in [underlay]"));
    }
    Ok(())
}
