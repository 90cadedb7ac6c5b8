//! The names, IIDs and VNIs of a node's VRFs and segments, which other sections refer to.

use std::collections::{BTreeMap, HashMap};

use super::reader::{Claims, Field, Table, suggest};
use super::{Result, values};
use crate::config::{Control, Encap, Instance, Routing, Segment, Vrf};
use crate::{Iid, Vni};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Routed,
    Bridged,
}

/// The VRFs and segments read so far, and what they have taken.
#[derive(Default)]
pub struct Instances<'a> {
    pub vrfs: Vec<Vrf>,
    pub segments: Vec<Segment>,
    pub has_mapping: bool,
    pub vrf_names: Names<'a>,
    pub segment_names: Names<'a>,
    kinds: HashMap<Iid, (Kind, Control)>,
    iids: Claims<'a, Iid>,
    vnis: Claims<'a, Vni>,
}

impl<'a> Instances<'a> {
    pub fn new(has_mapping: bool) -> Self {
        Self { has_mapping, ..Self::default() }
    }

    /// Refuses an interface that xtr is to make itself.
    pub fn refuse_kernel_interface(&self, name: &str, field: Field) -> Result<()> {
        if self.routings().any(|routing| routing.kernel_interface.as_deref() == Some(name)) {
            let cause =
                format!("{name} is also a segment's `kernel-interface`, which xtr makes itself");
            return Err(field.error(cause, "give the `kernel-interface` a name of its own"));
        }
        Ok(())
    }

    /// Of each routed segment.
    pub fn routings(&self) -> impl Iterator<Item = &Routing> {
        self.segments.iter().filter_map(|segment| segment.routing.as_ref())
    }

    pub fn vrf_named(&self, field: Field) -> Result<usize> {
        self.vrf_names.find(field, "[[vrf]]")
    }

    pub fn segment_named(&self, field: Field) -> Result<usize> {
        self.segment_names.find(field, "[[segment]]")
    }

    pub fn is_lisp(&self, iid: Iid) -> bool {
        self.kinds.get(&iid).is_some_and(|(_, control)| control.lisp)
    }

    /// What a key that only the LISP agent acts on lacks, where the instance is not LISP's.
    pub fn lacking_for_lisp(&self) -> &'static str {
        if self.has_mapping { "\"lisp\" in the instance's `control`" } else { "[mapping]" }
    }

    /// Reads a reference to one of this node's instances.
    pub fn known_iid(&self, field: Field) -> Result<(Iid, Kind)> {
        let iid = values::iid(field)?;
        self.kinds.get(&iid).map(|&(kind, _)| (iid, kind)).ok_or_else(|| {
            let fix = "use the `iid` of a [[vrf]] or a bridged [[segment]]";
            field.error(format!("this node has no instance with IID {iid}"), fix)
        })
    }

    /// The keys that a VRF and a bridged segment have in common.
    pub fn instance(&mut self, table: Table<'a>, kind: Kind) -> Result<Instance> {
        let iid_field = table.require("iid", "100")?;
        let iid = values::iid(iid_field)?;
        let fix = "give each VRF and each bridged segment its own";
        self.iids.claim(iid, iid_field, format_args!("IID {iid}"), fix)?;
        let control = table.optional("control", |field| self.control(field))?;
        let control = control.unwrap_or(Control { lisp: self.has_mapping, ..Control::default() });
        self.kinds.insert(iid, (kind, control));

        let vni_field = table.get("vni").unwrap_or(iid_field);
        let vni = vni(vni_field)?;
        self.vnis.claim(vni, vni_field, format_args!("VNI {vni}"), fix)?;

        let encap = table.optional("encap", |field| encap(field, kind))?.unwrap_or_default();
        let dont_learn = table.flag("dont-learn", !control.is_static())?;
        Ok(Instance { iid, vni, encap, dont_learn, control })
    }

    fn control(&self, field: Field) -> Result<Control> {
        let choices = ["lisp", "channel", "static"].map(|name| (name, name));
        let word = |entry: Field| match entry.text()?.trim() {
            "evpn" => Err(entry.error(
                "this version of xtr has no EVPN agent",
                "use \"channel\", and a program that installs the routes",
            )),
            _ => entry.choice(&choices),
        };
        let names = match field.is_text() {
            true => vec![word(field)?],
            false => field.not_empty()?.set(choices.len(), word)?,
        };
        let control =
            Control { lisp: names.contains(&"lisp"), channel: names.contains(&"channel") };
        if names.contains(&"static") && !control.is_static() {
            let fix = "remove \"static\": [[static]] mappings work with any `control`";
            return Err(
                field.error("\"static\" means that nobody is asked, so it stands alone", fix)
            );
        }
        if control.lisp && !self.has_mapping {
            let fix = "add [mapping], or use \"channel\" or \"static\"";
            return Err(field.error("`control` has \"lisp\", but there is no [mapping]", fix));
        }
        Ok(control)
    }
}

pub fn encap(field: Field, kind: Kind) -> Result<Encap> {
    let encap = field.choice(&Encap::ALL.map(|encap| (encap.name(), encap)))?;
    if (encap, kind) == (Encap::Lisp, Kind::Bridged) {
        let cause = "\"lisp\" cannot carry the Ethernet frames of a bridged segment";
        return Err(field.error(cause, "use \"lisp-gpe\" or one of the VXLAN kinds"));
    }
    Ok(encap)
}

pub fn vni(field: Field) -> Result<Vni> {
    let number = field.number(0..=u32::MAX)?;
    Vni::try_from(number).map_err(|_| {
        let cause = format!("VNI {number} does not fit in the 24 bits of a tunnel header");
        field.error(cause, format!("set `vni` to at most {}", Vni::MAX))
    })
}

/// The names in one section, each with its place in the section.
#[derive(Default)]
pub struct Names<'a> {
    places: BTreeMap<String, usize>,
    claims: Claims<'a, String>,
}

impl<'a> Names<'a> {
    pub fn add(&mut self, field: Field<'a>) -> Result<String> {
        let name = values::name(field)?;
        self.claims.claim(name.clone(), field, format_args!("the name {name:?}"), "rename one")?;
        self.places.insert(name.clone(), self.places.len());
        Ok(name)
    }

    fn find(&self, field: Field, section: &str) -> Result<usize> {
        let name = field.text()?.trim();
        self.places.get(name).copied().ok_or_else(|| {
            let known: Vec<&str> = self.places.keys().map(String::as_str).collect();
            let fix =
                if known.is_empty() { format!("add a {section}") } else { suggest(name, &known) };
            field.error(format!("no {section} is named {name:?}"), fix)
        })
    }
}
