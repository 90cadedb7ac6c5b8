//! What a released version stored or said. These samples never change.

use std::fs;

use serde_json::Value;
use xtr_lab::Node;
use xtr_model::views::{Counters, PortRow};

use crate::support::{Edge, Fabric, Family, XTR, eventually};

const CONFIGURATION_1: &str = r#"
state-file = "state-1.json"

[underlay]
interfaces = ["eth0"]
rlocs = ["198.18.0.1"]
mss-clamp = true

[workers]
poll = "adaptive"
ring-size = 512
xdp-mode = "native"

[[vrf]]
name = "red"
iid = 100
encap = "vxlan-gbp"

[[segment]]
name = "lan1"
vrf = "red"
gateways = ["10.1.0.1/24"]

[[port]]
interface = "eth1"
segment = "lan1"
sgt = 17

[[static]]
iid = 100
eid = "10.2.0.0/24"
rlocs = ["198.18.0.2"]
"#;

const STATE_FILE_1: &str = r#"{"version":1,"hosts":[{"interface":"eth1","mac":"02:00:00:00:01:0a","address":"10.1.0.10"}]}"#;

const PORT_ON_CHANNEL_1: &str = r#"{"name":"eth1","role":"tenant","up":true,"mtu":1500,"queues":1,"xdp_mode":"native","zero_copy":false,"mac":"02:00:00:00:00:01","segments":[{"vlan":null,"segment":"lan1","sgt":17}],"rx_packets":1,"rx_bytes":2,"tx_packets":3,"tx_bytes":4,"ring_drops":5}"#;
const COUNTERS_ON_CHANNEL_1: &str = r#"{"rx":1,"tx":2,"drops":{"tx-full":3},"generated":4,"consumed":5,"held":6,"encapsulated":7,"decapsulated":8,"answered":9,"ring_drops":10,"worker_rx":[1],"buffers":{"total":4,"free":2,"receiving":1,"sending":1}}"#;

#[test]
fn a_node_starts_from_released_files_and_its_views_keep_every_released_field() {
    let fabric = Fabric::new(Family::V4);
    let machine = fabric.attach(1);
    let host = fabric.host(&machine, "eth1", 1, 10);
    let mut edge = Edge(Node::configure(XTR, &machine, CONFIGURATION_1).unwrap());
    fs::write(edge.config_path().with_file_name("state-1.json"), STATE_FILE_1).unwrap();
    edge.launch("run").unwrap();
    eventually("the saved host to be found", || {
        edge.rows("neighbors").iter().any(|row| row["address"] == host.v4 && row["sgt"] == 17)
    });
    assert_eq!(edge.rows("map-cache")[0]["eid"], "10.2.0.0/24");

    let counters = serde_json::from_str(&edge.xtr("show counters --json").unwrap()).unwrap();
    for (released, now) in
        [(PORT_ON_CHANNEL_1, &edge.rows("ports")[1]), (COUNTERS_ON_CHANNEL_1, &counters)]
    {
        let released: Value = serde_json::from_str(released).unwrap();
        for (field, value) in released.as_object().unwrap() {
            assert_eq!(
                std::mem::discriminant(&now[field]),
                std::mem::discriminant(value),
                "{field}"
            );
        }
    }
}

#[test]
fn a_released_forwarders_answers_are_understood() {
    let port: PortRow = serde_json::from_str(PORT_ON_CHANNEL_1).unwrap();
    let counters: Counters = serde_json::from_str(COUNTERS_ON_CHANNEL_1).unwrap();
    assert_eq!((port.ring_drops, port.interface.devices.len(), counters.ring_drops), (5, 0, 10));
}
