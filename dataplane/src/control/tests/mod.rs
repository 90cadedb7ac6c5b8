//! The control thread's parts and a real pipeline, on a fake machine and in virtual time.

mod hosts;
mod needs;
mod owners;
mod ownership;
mod reloads;
mod rig;

use std::net::IpAddr;
use std::time::Duration;

use serde_json::{Value, json};

use self::rig::{Fate, Rig};
use crate::pipeline::{DropReason, Sighting, Sign};

/// `10.1.0.10` is behind `a` in `red`, and again behind `b` in `blue`. `c` and `d` are bridged.
const CONFIG: &str = r#"
    underlay.interfaces = ["up"]
    vrf = [
        { name = "red", iid = 1, encap = "vxlan", control = "channel" },
        { name = "blue", iid = 2, encap = "vxlan", control = "channel" },
    ]
    segment = [
        { name = "red", vrf = "red", gateways = ["10.1.0.1/24"] },
        { name = "blue", vrf = "blue", gateways = ["10.1.0.1/24"] },
        { name = "lan", iid = 3, control = "channel" },
        { name = "lab", iid = 4, control = "channel" },
    ]
    port = [
        { interface = "a", segment = "red" },
        { interface = "b", segment = "blue" },
        { interface = "c", segment = "lan" },
        { interface = "d", segment = "lab" },
    ]
"#;

fn peer(number: u8) -> IpAddr {
    IpAddr::from([198, 18, 0, number])
}

fn install(iid: u32, eid: &str, number: u8) -> Value {
    let locators = json!([{ "address": peer(number), "priority": 1, "weight": 1 }]);
    json!({ "type": "install", "iid": iid, "eid": eid, "locators": locators })
}

fn remove(iid: u32, eid: &str) -> Value {
    json!({ "type": "remove", "iid": iid, "eid": eid })
}

/// The `eid` of each event of one type.
fn eids(events: &[Value], kind: &str) -> Vec<String> {
    let of_kind = events.iter().filter(|event| event["type"] == kind);
    of_kind.map(|event| event["eid"].as_str().unwrap().to_owned()).collect()
}
