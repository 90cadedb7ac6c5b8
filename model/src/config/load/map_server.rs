//! The Map-Server's file.

use super::reader::{Claims, Field};
use super::{Result, node, values};
use crate::config::{EidRange, MapServerConfig, Site, SiteEid};

pub const KEYS: &[&str] = &["listen", "registration-timeout", "site"];
const MAX_LISTEN: usize = 32;
const MAX_SITES: usize = 65_536;
const MAX_SITE_EIDS: usize = 65_536;

pub fn read(root: Field) -> Result<MapServerConfig> {
    if root.child("listen").is_none() && node::KEYS.iter().any(|key| root.child(key).is_some()) {
        let fix = "start it with `xtr run`, or name a file with `listen` and [[site]] entries";
        return Err(root.error("this is a node's file, not a Map-Server's", fix));
    }
    let file = root.table("a Map-Server's file", KEYS)?;
    let listen = file.require("listen", "[\"192.0.2.100\"]")?;
    let listen = listen.not_empty()?.set(MAX_LISTEN, values::address)?;
    let registration_timeout = values::seconds(file, "registration-timeout", 180)?;

    let mut names = Claims::default();
    let mut sites = Vec::new();
    for entry in file.entries("site", MAX_SITES)? {
        let table = entry.table("[[site]]", &["name", "key", "key-file", "eids"])?;
        let name_field = table.require("name", "\"campus\"")?;
        let name = values::name(name_field)?;
        names.claim(name.clone(), name_field, format_args!("the name {name:?}"), "rename one")?;
        let eids = table.require("eids", "[{ iid = 100, prefix = \"10.1.0.0/16\" }]")?;
        let eids = eids.not_empty()?.list(MAX_SITE_EIDS)?.into_iter().map(site_eid);
        sites.push(Site { name, key: values::secret(table)?, eids: eids.collect::<Result<_>>()? });
    }
    if sites.is_empty() {
        let fix = "add a [[site]] with `name`, `key` and `eids`";
        return Err(root.error("there is no [[site]], so no node could register", fix));
    }
    Ok(MapServerConfig { listen, registration_timeout, sites })
}

fn site_eid(entry: Field) -> Result<SiteEid> {
    let table = entry.table("{ iid = N, prefix = \"...\" }", &["iid", "prefix"])?;
    let iid = values::iid(table.require("iid", "100")?)?;
    let prefix = table.require("prefix", "\"10.1.0.0/16\" (or \"any-mac\")")?;
    let range = if prefix.text()?.trim().starts_with(['a', 'A']) && !prefix.text()?.contains(':') {
        prefix.choice(&[("any-mac", EidRange::AnyMac)])?
    } else {
        EidRange::Prefix(values::prefix(prefix)?)
    };
    Ok(SiteEid { iid, range })
}
