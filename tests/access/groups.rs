//! Groups by name, in lists, and set at run time.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use super::*;
use crate::support::squeezed;

const POLICY: &str = "
    [[policy.group]]
    name = 'quarantine'
    sgt = 66
    [[policy.group]]
    name = 'guests'
    sgt = 30
    [[policy.rule]]
    from = ['quarantine', 'guests']
    action = 'deny'
    [[policy.rule]]
    to = [77, 'quarantine']
    action = 'deny'
";

fn is_cut_off(from: &Host, to: &Host) -> bool {
    to.addresses().iter().all(|address| from.run(&format!("ping -c 1 -W 0.3 {address}")).is_err())
}

#[test]
fn a_group_that_is_set_takes_effect_both_ways_and_lasts_through_a_restart() {
    for lan in [Lan::Routed, Lan::Bridged] {
        let fabric = fabric();
        let [a, b] = [1, 2].map(|node| Floor::start(&fabric, node, [10 * node], lan, "", POLICY));
        let (edge, host, other) = (&a.edge, &a.hosts[0], &b.hosts[0]);
        other.addresses().into_iter().for_each(|address| eventually_pings(host, address));
        let rules = squeezed(&edge.xtr("show policy").unwrap());
        assert!(
            rules.contains("1 quarantine, guests any") && rules.contains("2 any 77, quarantine"),
            "{rules}"
        );

        let answer = edge.xtr(&format!("group set {} quarantine", host.v4)).unwrap();
        assert_eq!(answer, format!("{} is in group quarantine.\n", host.mac));
        assert!(is_cut_off(host, other) && is_cut_off(other, host));
        assert!(edge.drops("policy") >= 2 && b.edge.drops("policy") >= 2, "{lan:?}");
        edge.xtr("reload").unwrap();
        restart_forwarder(edge);
        assert_eq!(
            edge.rows("groups"),
            [serde_json::json!({ "mac": host.mac, "sgt": 66, "name": "quarantine" })]
        );
        assert!(is_cut_off(host, other));

        edge.xtr(&format!("group unset {}", host.mac)).unwrap();
        eventually_pings(host, &other.v4);
        for (arguments, complaint) in [
            ("02:00:00:00:00:01 staff", "staff"),
            ("02:00:00:00:00:01 70000", "65535"),
            ("ff:ff:ff:ff:ff:ff 1", "single"),
            ("10.1.0.99 1", "no host"),
        ] {
            let error = edge.xtr(&format!("group set {arguments}")).unwrap_err().to_string();
            assert!(error.contains(complaint), "{error}");
        }
    }
}

#[test]
fn a_program_on_the_channel_overrides_a_rule_that_other_nodes_still_apply() {
    let fabric = fabric();
    let policy = format!("{POLICY}[[policy.group]]\nprefix = '10.1.0.0/28'\nsgt = 10\n");
    let [a, b] =
        [1, 2].map(|node| Floor::start(&fabric, node, [10 * node], Lan::Routed, "", &policy));
    let (host, other) = (&a.hosts[0], &b.hosts[0]);
    eventually_pings(other, &host.v4);
    let mut channel =
        UnixStream::connect(xtr_model::channel::forwarder_socket(a.edge.run_dir())).unwrap();
    let command = serde_json::json!({ "type": "set-group", "id": 7, "mac": host.mac, "sgt": 77 });
    writeln!(channel, "{{\"type\":\"hello\",\"version\":1,\"owner\":\"nac\"}}\n{command}").unwrap();
    channel.set_read_timeout(Some(PATIENCE)).unwrap();
    assert!(BufReader::new(&channel).lines().any(|line| line.unwrap().contains("\"ack\"")));
    assert!(is_cut_off(other, host));
    assert!(a.edge.drops("policy") >= 2);
}
