//! The Map-Server's file.

use std::collections::BTreeMap;

use super::reader::{Claims, Field, Table};
use super::{Result, node, values};
use crate::config::{EidRange, KeyRing, MapServerConfig, ResolverKeys, Site, SiteEid};

/// Those that no node's file has.
pub const KEYS: &[&str] =
    &["listen", "registration-timeout", "reply-rate", "reliable-transport", "resolver", "site"];
const MAX_LISTEN: usize = 32;
const MAX_SITES: usize = 65_536;
const MAX_SITE_EIDS: usize = 65_536;

pub fn read(root: Field) -> Result<MapServerConfig> {
    if root.child("listen").is_none() && node::KEYS.iter().any(|key| root.child(key).is_some()) {
        let fix = "start it with `xtr run`, or name a file with `listen` and [[site]] entries";
        return Err(root.error("this is a node's file, not a Map-Server's", fix));
    }
    let file = root.table("a Map-Server's file", &[KEYS, &["log"]].concat())?;
    let listen = file.require("listen", "[\"192.0.2.100\"]")?;
    let listen = listen.not_empty()?.set(MAX_LISTEN, values::address)?;
    let registration_timeout = values::seconds(file, "registration-timeout", 180)?;

    let mut names = Claims::default();
    let mut sites = Vec::new();
    for entry in file.entries("site", MAX_SITES)? {
        let table = entry.table("[[site]]", &["name", "key", "key-file", "keys", "eids"])?;
        let name_field = table.require("name", "\"campus\"")?;
        let name = values::name(name_field)?;
        names.claim(name.clone(), name_field, format_args!("the name {name:?}"), "rename one")?;
        let eids = table.require("eids", "[{ iid = 100, prefix = \"10.1.0.0/16\" }]")?;
        let eids = eids.not_empty()?.list(MAX_SITE_EIDS)?.into_iter().map(site_eid);
        sites.push(Site { name, keys: key_ring(table)?, eids: eids.collect::<Result<_>>()? });
    }
    if sites.is_empty() {
        let fix = "add a [[site]] with `name`, `key` and `eids`";
        return Err(root.error("there is no [[site]], so no node could register", fix));
    }
    Ok(MapServerConfig {
        listen,
        registration_timeout,
        reply_rate: file.number("reply-rate", 1..=1_000_000, 10_000)?,
        reliable_transport: file.flag("reliable-transport", true)?,
        log_format: file.optional("log", node::log_format)?.unwrap_or_default(),
        resolver: file.optional("resolver", resolver)?,
        sites,
    })
}

fn resolver(field: Field) -> Result<ResolverKeys> {
    let table = field.table("[resolver]", &["key", "key-file", "keys", "accept-clear-otk"])?;
    let accept_clear_otk = table.flag("accept-clear-otk", false)?;
    Ok(ResolverKeys { keys: key_ring(table)?, accept_clear_otk })
}

fn key_ring(table: Table) -> Result<KeyRing> {
    let (mut ids, mut by_id) = (Claims::default(), BTreeMap::new());
    for entry in table.entries("keys", 256)? {
        let key = entry.table("{ id = N, key = \"...\" }", &["id", "key", "key-file"])?;
        let id_field = key.require("id", "1")?;
        let id = id_field.number(0..=u8::MAX)?;
        ids.claim(id, id_field, format_args!("key ID {id}"), "give each key its own")?;
        by_id.insert(id, values::secret(key)?);
    }
    let wanted = by_id.is_empty() || table.get("key").or(table.get("key-file")).is_some();
    Ok(KeyRing { any_id: wanted.then(|| values::secret(table)).transpose()?, by_id })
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
