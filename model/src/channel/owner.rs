//! What an owner's messages may say beyond [`Open`](super::Open), [`Command`] and
//! [`Event`](super::Event): who it is, which command an answer is for, and each locator's tunnel.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Command, VERSION, decode};
use crate::{Eid, EidAddress, Iid, MacAddr, NegativeAction, TunnelLocator, TunnelMapping};

/// An owner's first line.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename = "hello")]
#[non_exhaustive]
pub struct Hello {
    pub version: u32,
    /// [`Hello::LISP`] if absent. Each owner has one connection at a time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owner: Option<String>,
    /// Of two owners' mappings for one EID, the one with the lower distance wins.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub distance: Option<u32>,
    /// The instances whose events it wants; all if absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub iids: Option<BTreeSet<Iid>>,
}

impl Hello {
    pub const LISP: &str = "lisp";
    pub const DEFAULT_DISTANCE: u32 = 100;
}

impl Default for Hello {
    fn default() -> Self {
        Self { version: VERSION, owner: None, distance: None, iids: None }
    }
}

/// A command that asks for an answer, or the `ack` or `error` that answers it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Numbered<Message> {
    #[serde(flatten)]
    pub message: Message,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<u64>,
}

/// The command `install` and the event `cached`, with their locators' tunnel options.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum MappingMessage {
    Install(TunnelMapping),
    Cached(TunnelMapping),
}

/// An owner's line, as the forwarder reads it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    Install(TunnelMapping),
    Other(Command),
}

/// Read in one pass, where a tagged enum would buffer the line: an owner may send millions.
#[derive(Deserialize)]
struct Install {
    #[serde(rename = "type")]
    _kind: InstallTag,
    id: Option<u64>,
    iid: Iid,
    eid: EidAddress,
    #[serde(default)]
    locators: Vec<TunnelLocator>,
    action: Option<NegativeAction>,
    mac: Option<MacAddr>,
    version: Option<u16>,
}

#[derive(Deserialize)]
enum InstallTag {
    #[serde(rename = "install")]
    Install,
}

#[derive(Deserialize)]
struct Heading {
    #[serde(rename = "type")]
    kind: Option<String>,
    id: Option<u64>,
}

impl Request {
    /// A command that cannot be read keeps its `id`, so that the error can name it.
    pub fn parse(line: &[u8]) -> Numbered<serde_json::Result<Self>> {
        let as_install = match decode(line) {
            Ok(Install { id, iid, eid, locators, action, mac, version, .. }) => {
                let eid = Eid { iid, address: eid };
                let mapping = TunnelMapping { eid, locators, action, mac, version };
                return Numbered { message: Ok(Self::Install(mapping)), id };
            }
            Err(error) => error,
        };
        match decode(line) {
            Ok(Heading { kind: Some(kind), id }) if kind == "install" => {
                Numbered { message: Err(as_install), id }
            }
            Ok(Heading { id, .. }) => Numbered { message: decode(line).map(Self::Other), id },
            Err(error) => Numbered { message: Err(error), id: None },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::channel::{Event, Open};

    #[test]
    fn a_hello_that_names_nothing_is_the_released_line() {
        let line = serde_json::to_string(&Hello::default()).unwrap();
        assert_eq!(line, r#"{"type":"hello","version":1}"#);
        let named = br#"{"type":"hello","version":1,"owner":"evpn","distance":20,"iids":[7]}"#;
        assert_eq!(decode::<Open>(named).unwrap(), Open::Hello { version: 1 });
        assert_eq!(serde_json::to_vec(&decode::<Hello>(named).unwrap()).unwrap(), named);
    }

    #[test]
    fn an_install_keeps_its_id_and_each_locators_tunnel() {
        let line = r#"{"type":"install","iid":1,"eid":"10.2.0.0/24","locators":[{"address":"192.0.2.2","priority":1,"weight":1,"vni":7,"mac":"02:00:00:00:00:09","encap":"vxlan-gpe"}],"id":4}"#;
        let Numbered { message: Ok(Request::Install(mapping)), id } =
            Request::parse(line.as_bytes())
        else {
            panic!("it was not read as an install");
        };
        let text = "192.0.2.2 (1/1) vxlan-gpe VNI 7 MAC 02:00:00:00:00:09";
        assert_eq!(mapping.locators[0].to_string(), text);
        let message = MappingMessage::Install(mapping);
        assert_eq!(serde_json::to_string(&Numbered { message, id }).unwrap(), line);
    }

    #[test]
    fn a_command_that_cannot_be_read_keeps_its_id() {
        for (line, words) in [
            (r#"{"id":9,"type":"install","iid":1,"eid":"10.0.0.1","locators":[{}]}"#, "address"),
            (r#"{"id":9,"type":"remove","iid":1}"#, "eid"),
            (r#"{"id":9}"#, "type"),
        ] {
            let Numbered { message, id } = Request::parse(line.as_bytes());
            assert!(id == Some(9) && message.unwrap_err().to_string().contains(words), "{line}");
        }
        let ack = serde_json::to_string(&Numbered { message: Event::Ack, id: Some(9) });
        assert_eq!(ack.unwrap(), r#"{"type":"ack","id":9}"#);
    }
}
